"""The default risk charge and explanations, and the nightly example."""

import datetime
import json
import subprocess
import sys
from pathlib import Path

import lossfold
import pytest

EXAMPLES = Path(__file__).parents[3] / "examples"
DAY = datetime.date(2026, 12, 18)
pytestmark = pytest.mark.filterwarnings("ignore::lossfold.RiskWarning")


@pytest.fixture
def positions():
    return {
        "id": ["bond", "hedge", "shares"],
        "desk": ["credit", "credit", "equities"],
        "obligor": ["A", "A", "B"],
        "bucket": ["corporates"] * 3,
        "rating": ["BBB", "Baa2", "BB"],
        "seniority": ["senior", "senior", "equity"],
        "notional": [100, -100, None],
        "market_value": [95, -99, 40],
        "maturity": [datetime.date(2031, 1, 1), DAY + datetime.timedelta(days=146), None],
        "pd": [0.02, 0.02, 0.0001],
    }


def test_both_charges_with_their_steps(client, frame, positions):
    with pytest.warns(lossfold.RiskWarning, match="two types of systematic factor"):
        found = client.drc(
            frame(positions),
            approach="both",
            as_of=DAY,
            group_by="desk",
            stand_alone=True,
            history=[100] * 11,
            pmf=True,
        )
    # The bond is bare for the last 60% of the year, which is more than 0.1% of all years.
    assert (found.charge, found.capital) == (70, pytest.approx((1100 + 70) / 12))
    assert list(found.groups["stand_alone"]) == [70, 0] and list(found.obligors["pd"]) == [0.02, 0.0003]
    assert list(found.positions["adjustments"])[2] == "no-maturity pd-floor"
    assert "pd-floor" in list(found.adjustments["id"]) and sum(found.pmf["probability"]) == pytest.approx(1)
    by_hand = [0.06 * (70 - 0.4 * 74), 0.15 * 40]
    assert list(found.standardised.groups["charge"]) == pytest.approx(by_hand)
    assert list(found.standardised.buckets["charge"]) == pytest.approx([sum(by_hand), 0, 0])


def test_bad_positions_name_their_row(client, frame, positions):
    with pytest.raises(lossfold.InputError, match="--as-of"):
        client.drc(frame(positions), approach="standardised")
    with pytest.raises(lossfold.InputError, match="Bxx") as refusal:
        client.drc(frame(positions | {"rating": ["BBB", "BBB", "Bxx"]}), approach="standardised", as_of=DAY)
    assert [fault.row for fault in refusal.value.faults] == [2]
    want = client.drc(frame(positions), approach="standardised", as_of=DAY).charge
    positions["maturity_date"] = positions.pop("maturity")
    assert client.drc(frame(positions), approach="standardised", as_of=DAY).charge == want
    with pytest.raises(TypeError, match="stand_alone"):
        client.drc(frame(positions), approach="internal", standalone=True)


def test_a_change_is_split_among_the_names(client, frame, book):
    later = book | {"loss": [150, 250, 80, -30]}
    why = client.explain(
        frame(book), frame(later), measure="expected-shortfall", confidence=0.99, rho=0.3, rho_before=0.2
    )
    for figure, rows, rho in ((why.before, book, 0.2), (why.after, later, 0.3)):
        assert figure == client.risk(frame(rows), rho=rho, confidence=0.99).expected_shortfall[0]
    for steps in (why.changes, why.forward, why.backward):
        assert sum(steps["total"]) == pytest.approx(why.after - why.before)
        assert [name for name, part in zip(steps["id"], steps["loss"], strict=True) if part] == ["a"]
    with pytest.raises(lossfold.InputError) as refusal:
        client.explain(frame(book), frame(book | {"pd": [0.1, 2, 0.1, 0.1]}))
    assert [(fault.field, fault.row) for fault in refusal.value.faults] == [("query.after.book.pd[1]", 1)]


def test_a_job_gives_its_own_kind_of_answer(client, frame, book):
    jobs = client.submit_jobs([{"book": frame(book)}, {"before": frame(book), "after": frame(book)}])
    assert [type(client.wait_job(job.id)) for job in jobs] == [lossfold.RiskResult, lossfold.ExplainResult]


def test_the_nightly_example_agrees_with_the_command_and_can_be_run_again(serve, tmp_path):
    address, rough = serve("--data-dir", str(tmp_path / "data"))[1], ("--tolerance", "0.05")
    command = [sys.executable, "nightly_drc.py", "drc", "--as-of", str(DAY), "--server", address, *rough]
    first, second = (subprocess.check_output(command, cwd=EXAMPLES, text=True) for _ in range(2))
    with lossfold.Client(address) as client:
        assert first == second and [job.state for job in client.list_jobs()] == ["succeeded"] * 4
    flags = (
        f"today.csv --approach both --as-of {DAY} --factors factors.csv --ratings ratings.csv --group-by desk"
    )
    command = ["lossfold", "drc", *flags.split(), *rough, "--format", "json"]
    printed = json.loads(subprocess.check_output(command, cwd=EXAMPLES / "drc"))
    lines = first.splitlines()
    assert lines[1].startswith(
        f"  internal {printed['charge']:,.0f}: credit {printed['groups'][0]['charge']:,.0f}, "
    )
    assert lines[2].startswith(f"  standardised {printed['standardised']['charge']:,.0f}: ")
    assert lines[6].startswith("internal moved by +") and ": Dogwood Power +" in lines[6]
