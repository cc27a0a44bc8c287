import datetime
from pathlib import Path

import lossfold
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[3] / "examples"
POOL = {"exposure": [1.0] * 100, "pd": [-np.expm1(-0.01)] * 100}


def test_capital_adds_up_and_writes_its_report(client, tmp_path):
    result = client.capital(
        EXAMPLES / "loans.csv",
        rho=0.2,
        group_by="sector",
        scenarios={"<Downturn>": {"pd_scale": 2}},
        currency="EUR",
        as_of=datetime.date(2026, 12, 31),
        tolerance=1e-2,
    )
    for parts in (result.positions, result.obligors, result.groups):
        assert parts["economic_capital"].sum() == pytest.approx(result.economic_capital)
        assert parts["irb_capital"].sum() == pytest.approx(result.irb_capital)
    assert result.irb_capital + result.bridge["amount"].sum() == pytest.approx(result.economic_capital)
    assert result.scenarios["expected_loss"][0] == pytest.approx(2 * result.expected_loss)
    assert list(result.concentration["count"]) == [120, 6]
    assert "Economic capital" in result._repr_html_()
    result.write_report(tmp_path / "capital.html", title="Loans & more")
    page = (tmp_path / "capital.html").read_text()
    assert all(text in page for text in ("Loans &amp; more", "2026-12-31", "EUR", "&lt;Downturn&gt;"))


def test_the_best_sizes_keep_the_budget(client):
    result = client.optimise(
        EXAMPLES / "loans.csv", EXAMPLES / "hedges.csv", rho=0.2, budget=1e5, frontier=3, tolerance=3e-3
    )
    assert result.after < result.before
    assert result.sizes["cost"].sum() == pytest.approx(1e5)
    assert list(result.frontier["budget"]) == pytest.approx([0, 5e4, 1e5])
    assert "ES after" in result._repr_html_()


def test_a_tranche_s_own_spread_gives_back_its_correlation(client, frame):
    terms = {"tranche": ["0-3%", "3-6%"], "years": 5, "rate": 0.05, "recovery": 0.4}
    priced = client.tranche(frame(POOL), rho=0.3, **terms)
    assert priced.spread == pytest.approx([0.1487, 0.0472], rel=0.025)
    implied = client.tranche(frame(POOL), quotes=list(priced.spread), **terms)
    assert implied.base_correlation == pytest.approx([0.3, 0.3], abs=1e-3)
    assert len(implied.tranches) == 2
    assert "0-3%" in implied._repr_html_()
    with pytest.raises(TypeError, match="rate"):
        client.tranche(frame(POOL), tranche="0-3%", years=5)


def test_risk_takes_tranches_hurdles_and_credit_risk_plus(client, frame):
    result = client.risk(frame(POOL), lgd=0.6, rho=0.3, tranche="3-6%", contributions=True)
    assert result.economic_capital == pytest.approx(result.value_at_risk - result.expected_loss)
    assert result.tranche_shares["expected_loss"].sum() == pytest.approx(result.tranches["expected_loss"][0])
    assert "<td>99.9%</td>" in result._repr_html_()
    deal = frame({"exposure": [5.0], "pd": [0.02]})
    priced = client.risk(frame(POOL), lgd=0.6, rho=0.3, what_if=deal, hurdle_rate=0.0)
    assert priced.measures["hurdle_spread"][0] == pytest.approx(0.012)
    weighted = frame(POOL | {"weight_A": [0.5] * 100})
    plus = client.risk(weighted, lgd=1, copula="credit-risk-plus", sector_variance={"A": 2})
    assert plus.standard_deviation**2 == pytest.approx(plus.expected_loss + 2 * (plus.expected_loss / 2) ** 2)
    with pytest.raises(lossfold.InputError, match="no variance"):
        client.risk(weighted, lgd=1, copula="credit-risk-plus")
