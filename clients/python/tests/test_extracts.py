"""Raw extracts, estimated factors and rule sets from Python, and the files that a night writes."""

import datetime
import json
import shutil
import subprocess
from pathlib import Path

import lossfold
import openpyxl
import pandas
import polars
import pytest

EXAMPLE = Path(__file__).parents[3] / "examples" / "drc"
TERMS = {"as_of": datetime.date(2026, 12, 18), "currency": "EUR", "max_rejected": 0.05}
pytestmark = pytest.mark.filterwarnings("ignore::lossfold.RiskWarning")


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("night") / "drc")
    command = ["lossfold", "drc", "--manifest", "nightly.toml", "--format", "json"]
    runs = json.loads(subprocess.check_output(command, cwd=folder))["runs"]
    return folder, {run["id"]: run["result"] for run in runs}


@pytest.mark.parametrize("read", [pandas.read_csv, polars.read_csv], ids=["pandas", "polars"])
def test_frames_give_the_night_of_the_command(client, night, read):
    want = night[1]["bank/supervisor"]
    tables = {name: read(EXAMPLE / f"{name}.csv") for name in ("mapping", "constituents", "ratings")}
    fitted = client.factors(read(EXAMPLE / "prices.csv"), read(EXAMPLE / "issuers.csv"), series="prices")
    assert len(fitted.pairs) == 55 and fitted.pair_difference < 0.05
    found = client.drc(
        read(EXAMPLE / "extract.csv"),
        approach="both",
        rules="eu",
        issuers=fitted.loadings,
        factors=fitted.matrix,
        fx={"USD": 0.92, "GBP": 1.17},
        tolerance=0.01,
        supervisor_pack=True,
        stress=[{"pd_scale": 3, "label": "factor_sector", "value": "Industry"}],
        **tables,
        **TERMS,
    )
    assert found.charge == pytest.approx(want["charge"], abs=2 * want["chargeError"])
    assert list(found.standardised.classes["charge"]) == pytest.approx(
        [own["charge"] for own in want["standardised"]["classes"]]
    )
    assert list(found.stresses["id"]) == [own["id"] for own in want["stresses"]]
    assert list(found.rejects["id"]) == ["B8"] and found.rejected_gross_amount == 828_000
    assert set(found.jumps["by"]) == {"rating", "bucket", "factor"}


def test_an_explanation_sets_a_bad_row_aside(client, frame):
    good = {"id": ["a"], "bucket": ["corporates"], "rating": ["BB"], "seniority": ["senior"], "jtd": [1000]}
    later = {name: cells * 2 for name, cells in good.items()}
    later |= {"id": ["a", "b"], "rating": ["BB", "good"], "jtd": [2000, 10]}
    why = client.explain(frame(good), frame(later), approach="standardised", max_rejected=0.5)
    assert (why.before, why.after) == (pytest.approx(150), pytest.approx(300))
    with pytest.raises(lossfold.InputError, match="good"):
        client.explain(frame(good), frame(later), approach="standardised")


def test_a_changed_rule_set(client, tmp_path):
    (tmp_path / "rules.toml").write_text(client.rule_set("eu").replace("BB = 0.15", "BB = 0.2"))
    book = pandas.DataFrame(
        {"bucket": ["corporates"], "rating": ["BB"], "seniority": ["senior"], "jtd": [100]}
    )
    assert client.drc(book, approach="standardised", rule_set=tmp_path / "rules.toml").charge == 20


def test_a_fill_on_a_standardised_book_leaves_out_the_loadings_of_its_issuers(client, frame):
    issuers = frame({"obligor": ["A"], "bucket": ["corporates"], "rating": ["BB"], "beta_region": [0.3]})
    first, fill = (
        frame({"id": [id], "obligor": ["A"], "seniority": ["senior"], "jtd": [100]}) for id in "ab"
    )
    version = client.upload_live_book("standardised", first, approach="standardised", issuers=issuers)
    book = lossfold.LiveBook("standardised")
    assert client.apply_fill(book, fill, issuers=issuers) == version + 1
    assert client.drc(book).charge == pytest.approx(0.15 * 200)


def test_risk_joins_issuers_and_converts(client, frame):
    raw = frame({"obligor": ["A", "B"], "currency": ["USD", "EUR"], "loss": [100, 30]})
    issuers = frame({"obligor": ["B", "A"], "pd": [0.2, 0.1]})
    found = client.risk(raw, issuers=issuers, currency="EUR", fx={"USD": 0.5})
    assert found.expected_loss == pytest.approx(50 * 0.1 + 30 * 0.2)


def test_other_readers_find_the_same_rows_in_parquet_and_xlsx(night):
    folder, results = night
    rows = polars.read_parquet(folder / "night.parquet")
    sheets = [list(sheet.values) for sheet in openpyxl.load_workbook(folder / "night.xlsx")]
    cells = [dict(zip(sheet[0], row, strict=True)) for sheet in sheets for row in sheet[1:]]
    assert len(cells) == len(rows)
    for table in (rows.to_dicts(), cells):
        assert {(row["as_of"], row["currency"], row["rule_set"]) for row in table} == {
            ("2026-12-18", "EUR", "eu")
        }
        own = [row for row in table if (row["run"], row["approach"]) == ("bank/filed", "standardised")]
        positions = [row for row in own if row["level"] == "position"]
        assert sum(row["charge"] for row in positions) == pytest.approx(
            results["bank/filed"]["standardised"]["charge"]
        )
        assert (positions[0]["group_division"], positions[0]["group_desk"]) == ("Credit", "Flow")
