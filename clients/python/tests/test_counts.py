import math

import lossfold
import numpy as np
import pandas
import pytest


def test_a_probability_follows_claytons_formula(client):
    answer = client.counts_probability([2, 3], at=[0, 0], copula="clayton", theta=2)
    assert answer.probability == pytest.approx((math.exp(4) + math.exp(6) - 1) ** -0.5, rel=1e-12)
    assert answer.cumulative == pytest.approx(answer.probability, rel=1e-12)
    with pytest.warns(lossfold.RiskWarning, match="independent"):
        assert client.counts_probability([2, 3], at=[0, 0]).log_probability == pytest.approx(-5)


def test_a_fit_finds_the_law_of_a_sample(client, frame):
    drawn = client.counts_sample([2, 1, 0.5], rows=10_000, seed=1, rho=[0.6, -0.2, 0.1])
    assert (drawn.shape, drawn["n1"].dtype) == ((10_000, 3), np.int64)
    rows = frame(drawn.to_dict("list"))
    fit = client.counts_fit(rows, copula=["frank", "gaussian"], pairwise=True)
    assert (fit.copula, fit.theta, type(fit.fits)) == ("gaussian", None, type(rows))
    assert list(fit.fits["copula"]) == ["gaussian", "frank"]
    assert list(fit.correlations["rho"]) == pytest.approx([0.6, -0.2, 0.1], abs=0.04)
    assert fit.means == pytest.approx(drawn.mean().to_numpy())


def test_an_index_is_no_count(client):
    rows = pandas.DataFrame({"year": [2021, 2022, 2023], "a": [1, 2, 4], "b": [1, 0, 2]}).set_index("year")
    assert list(client.counts_fit(rows, copula="frank").margins["id"]) == ["a", "b"]


def test_bad_counts_name_their_rows(client, frame):
    with pytest.raises(lossfold.InputError, match='row 2, column a: "2.5" is not a count') as caught:
        client.counts_fit(frame({"a": [1.0, 2.5, 3.0], "b": [1, 0, None]}))
    assert [fault.row for fault in caught.value.faults] == [1, 2]
    with pytest.raises(lossfold.InputError, match="at has -1"):
        client.counts_probability([2, 3], at=[-1, 0], rho=0.5)
    with pytest.raises(lossfold.InputError, match="needs theta"):
        client.counts_sample([2, 3], copula="gumbel")
