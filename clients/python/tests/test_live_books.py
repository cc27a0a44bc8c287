"""A day on a live book: upload, checks, fills and the explanation."""

import datetime
from pathlib import Path

import lossfold
import pandas
import pytest
from lossfold import LiveBook

DRC = Path(__file__).parents[3] / "examples/drc"
DAY = datetime.date(2026, 12, 18)
TRADE = {
    "id": ["T1"],
    "desk": ["credit"],
    "obligor": ["Alder Steel"],
    "seniority": ["equity"],
    "market_value": [1000],
}
pytestmark = pytest.mark.filterwarnings("ignore::lossfold.RiskWarning")


def test_a_trade_is_checked_filled_and_explained(client, frame):
    assert client.upload_live_book("day", DRC / "today.csv", approach="standardised", as_of=DAY) == 1
    book, trade = LiveBook("day"), frame(TRADE)
    before = client.drc(book)
    limits = {"": before.charge + 500, "credit": 1e6}
    check = client.drc(book, what_if=trade, group_by=["desk"], limits=limits, largest_size=True)
    assert (check.change, check.change_error, check.breached) == (pytest.approx(150, rel=0.1), 0, False)
    assert check.largest_size == pytest.approx(500 / check.change, rel=0.05)
    assert (list(check.limits["id"]), list(check.limits["breached"])) == (["", "credit"], [False, False])
    assert sum(check.groups["change"]) == pytest.approx(check.change)
    candidates = client.drc(book, what_if=frame(TRADE | {"candidate": ["only"]})).candidates
    assert (list(candidates["id"]), list(candidates["change"])) == (["only"], [check.change])

    assert [client.apply_fill(book, trade, request_id="one") for _ in range(2)] == [2, 2]
    with pytest.raises(lossfold.Error) as stale:
        client.apply_fill(LiveBook("day", version=1), trade)
    assert stale.value.code == "ABORTED"
    why = client.explain(LiveBook("day", 1), book, group_by="desk")
    assert (why.before, why.after, why.time) == (before.charge, pytest.approx(check.charge), 0)
    assert dict(zip(why.groups["id"], why.groups["opened"], strict=True))["credit"] == pytest.approx(
        check.change
    )

    client.share_live_book("day", "desk", what_if=True, groups={"desk": "credit"})
    client.delete_live_book("day")
    with pytest.raises(lossfold.Error, match="day"):
        client.drc(book)


def test_a_credit_book_keeps_its_model(client, book):
    rows = pandas.DataFrame(book)
    client.upload_live_book("loans", rows, rho=0.2)
    trade = pandas.DataFrame({"id": ["e"], "desk": ["x"], "loss": [500], "pd": [0.03]})
    client.apply_fill(LiveBook("loans"), trade)
    whole = client.risk(pandas.concat([rows, trade]), rho=0.2)
    assert list(client.risk(LiveBook("loans")).expected_shortfall) == list(whole.expected_shortfall)


def test_exchange_rates_are_a_cause(client):
    rows = pandas.read_csv(DRC / "today.csv").assign(currency="USD")
    days = {"as_of": DAY, "as_of_before": DAY}
    why = client.explain(
        rows, rows, approach="standardised", fx={"USD": 0.99}, fx_before={"USD": 0.9}, **days
    )
    assert why.exchange_rates == pytest.approx(0.1 * why.before)
    assert client.drc(rows, approach="standardised", fx={"USD": 0.99}, as_of=DAY).charge == why.after


def test_a_live_book_keeps_its_rates_and_a_strict_fill_refuses_a_doubt(client):
    rows = pandas.read_csv(DRC / "today.csv").assign(currency="USD")
    terms = {"approach": "standardised", "as_of": DAY, "currency": "EUR", "fx": {"USD": 0.5}}
    client.upload_live_book("converted", rows, **terms)
    book = lossfold.LiveBook("converted")
    assert client.drc(book).charge == client.drc(rows, **terms).charge
    trade = rows[:1].assign(id="new", rating="AAA")
    with pytest.raises(lossfold.InputError, match="as no other position"):
        client.apply_fill(book, trade, as_of=DAY, strict=True)
