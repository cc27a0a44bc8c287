import itertools
import json
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import lossfold
import numpy as np
import pandas
import polars
import pytest
from lossfold._plot import peaks

ROOT = Path(__file__).parents[3]


def rows(frame):
    return frame.to_dicts() if isinstance(frame, polars.DataFrame) else frame.to_dict("records")


def test_the_first_example_of_the_manual_prints_what_it_says():
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1]
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert len([line for line in code.splitlines() if line]) <= 5
    assert printed.strip() == code.rsplit("# ", 1)[1].strip()


def test_independent_names_have_the_law_found_by_enumeration(client, frame, book):
    with pytest.warns(lossfold.RiskWarning, match="independently"):
        result = client.risk(frame(book), confidence=0.99, pmf=True, cdf_at=[0])
    law = {}
    for defaults in itertools.product([0, 1], repeat=4):
        law[np.dot(defaults, book["loss"])] = np.prod(
            np.where(defaults, book["pd"], 1 - np.array(book["pd"]))
        )
    assert isinstance(result.pmf, frame)
    assert {row["loss"]: row["probability"] for row in rows(result.pmf)} == pytest.approx(law)
    assert result.value_at_risk.tolist() == [250]
    assert result.expected_shortfall == pytest.approx(
        250 + sum(p * max(x - 250, 0) for x, p in law.items()) / 0.01
    )
    assert rows(result.cdf)[0]["cumulative"] == pytest.approx(law[0] + law[-30])


def test_a_frame_gives_the_bits_that_its_file_gives(client, frame, tmp_path):
    path, matrix = tmp_path / "book.csv", tmp_path / "factors.csv"
    path.write_bytes(subprocess.check_output(["lossfold", "sample", "--names", "400"]))
    matrix.write_text(",economy,sector1\neconomy,1,0.3\nsector1,0.3,1\n")
    flags = "--contributions --sensitivities --reverse-stress --pd-scale 1.5 --tolerance 1e-3 --format json"
    printed = json.loads(
        subprocess.check_output(["lossfold", "risk", path, "--factors", matrix, *flags.split()])
    )
    result = client.risk(
        frame(polars.read_csv(path).to_dict(as_series=False)),
        factors=frame({"": ["sector1", "economy"], "economy": [0.3, 1.0], "sector1": [1.0, 0.3]}),
        contributions=True,
        sensitivities=True,
        reverse_stress=True,
        pd_scale=1.5,
        tolerance=1e-3,
    )
    last = printed["measures"][1]
    assert (
        result.expected_shortfall[1]
        == rows(result.measures)[1]["expected_shortfall"]
        == last["expectedShortfall"]
    )
    assert rows(result.contributions)[-1] == {
        "confidence": 0.999,
        "id": "N400",
        "value_at_risk": last["contributions"][-1]["valueAtRisk"],
        "expected_shortfall": last["contributions"][-1]["expectedShortfall"],
        "value_at_risk_error": last["contributions"][-1]["valueAtRiskError"],
        "expected_shortfall_error": last["contributions"][-1]["expectedShortfallError"],
    }
    stated = last["sensitivities"][-1]["pd"]["expectedShortfallError"]
    assert rows(result.sensitivities)[-4]["expected_shortfall_error"] == stated > 0
    own = {
        (row["input"], row["factor"]): row["expected_shortfall"] for row in rows(result.sensitivities)[-4:]
    }
    assert own["pd", ""] == last["sensitivities"][-1]["pd"]["expectedShortfall"]
    assert own["loading", "sector1"] == last["sensitivities"][-1]["loadings"][1]["expectedShortfall"]
    assert rows(result.tail_factors)[-1]["value"] == last["tailFactors"][1]["value"]
    assert rows(result.candidates) == rows(result.pmf) == []


@pytest.mark.filterwarnings("ignore::lossfold.RiskWarning")
def test_the_ways_to_hold_a_book_agree(client, book):
    def shares(source, **query):
        return rows(client.risk(source, rho=0.2, contributions=True, **query).contributions)

    plain = pandas.DataFrame(book)
    ratings = dict(zip("ABCD", book["pd"], strict=True))
    expected = shares(plain)
    assert shares(plain.set_index("id").rename(columns=str.upper)) == expected
    assert shares(plain.astype({"pd": "float32", "loss": "Int64", "id": "category"})) == expected
    assert shares(plain.assign(loss=[Decimal(loss) for loss in book["loss"]])) == expected
    assert (
        shares(polars.DataFrame(book).cast({"pd": polars.Float32, "loss": polars.Decimal(9, 2)})) == expected
    )
    assert shares(plain.drop(columns="pd").assign(rating=list("ABCD")), ratings=ratings) == expected
    by_desk = shares(plain, group_by="desk")
    assert (
        by_desk[0]["expected_shortfall"]
        == expected[0]["expected_shortfall"] + expected[2]["expected_shortfall"]
    )


def test_a_matrix_follows_its_index(client, book):
    loaded = pandas.DataFrame(book).assign(beta_x=0.3, beta_y=0.1, beta_z=-0.2)
    matrix = pandas.DataFrame(
        [[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]], index=list("xyz"), columns=list("xyz")
    )
    forms = [matrix, matrix.iloc[::-1], polars.DataFrame(matrix.to_dict("list")), None]
    found = [client.risk(loaded, factors=form).standard_deviation for form in forms]
    assert found[0] == found[1] == found[2] != found[3]
    with pytest.raises(lossfold.InputError, match="one row and one column"):
        client.risk(loaded, factors=matrix.rename(index={"x": "w"}))


def test_a_what_if_is_the_changed_book_less_the_original(client, frame, book):
    def shortfall(source):
        return client.risk(frame(source), rho=0.2).expected_shortfall

    numbered = book | {"id": [1, 2, 3, 4]}
    trades = {"id": [2.0, None], "loss": [None, 40.0], "pd": [None, 0.03], "remove": [True, None]}
    changed = client.risk(frame(numbered), rho=0.2, what_if=frame(trades))
    after = shortfall({"loss": [100, 80, -30, 40], "pd": [0.01, 0.05, 0.1, 0.03]})
    change = [row["expected_shortfall_change"] for row in rows(changed.measures)]
    assert change == pytest.approx(after - shortfall(book), rel=1e-3)
    each = client.risk(frame(numbered), rho=0.2, what_if=frame(trades | {"candidate": ["sell", "buy"]}))
    signs = [(row["id"], row["expected_shortfall_change"] > 0) for row in rows(each.candidates)]
    assert signs == [("sell", False), ("sell", False), ("buy", True), ("buy", True)]


@pytest.mark.parametrize(
    ("change", "row", "words"),
    [
        ({"pd": [0.1, 0.1, 1.5, 0.1]}, 2, 'row 3 (id "c"), column pd: 1.5'),
        ({"loss": [1.0, None, 1.0, 1.0]}, 1, 'row 2 (id "b"), column loss: the cell is empty'),
        ({"loss": [1.0, 1.0, 1.0, float("nan")]}, 3, "the cell is empty"),
        ({"loss": ["1,234"] * 4}, 0, "can be 1234 or 1.234"),
        ({"pd": [True] * 4}, 0, '"True" is not a number'),
        ({"beta_x": [0.1, None, 0.1, 0.1]}, 1, "column beta_x"),
        ({"id": ["a", "b", "c", "Total"]}, 3, "names a total"),
        ({"bta_x": [0.3] * 4}, None, "looks like beta_"),
        ({"roh": [0.3] * 4}, None, "looks like rho"),
        ({"obliger": ["x"] * 4}, None, "looks like obligor"),
        ({"PD": [0.3] * 4}, None, "twice"),
        ({"lgd_sd": [0.3] * 4}, None, "random LGD"),
    ],
)
def test_an_error_names_the_row(client, frame, book, change, row, words):
    with pytest.raises(lossfold.InputError, match=re.escape(words)) as raised:
        client.risk(frame(book | change))
    assert raised.value.faults[0].row == row


def test_numpy_scalars_stand_in_for_plain_ones(client, book):
    plain = {"rho": 0.25, "seed": 3, "method": "recursion", "fix_factor": None}
    typed = {"rho": np.float32(0.25), "seed": np.int64(3), "method": np.str_("recursion")}
    first, second = (client.risk(pandas.DataFrame(book), **own).measures for own in (plain, typed))
    assert first.equals(second)


def test_other_mistakes_are_named(client, book):
    with pytest.raises(TypeError, match="'roh'"):
        client.risk(pandas.DataFrame(book), roh=0.2)
    with pytest.raises(lossfold.InputError, match="pandas or Polars"):
        client.risk(book)
    with pytest.raises(lossfold.InputError, match="99 is not"):
        client.risk(pandas.DataFrame(book), confidence=99)


def test_the_plot_marks_the_figures(client, book):
    result = client.risk(pandas.DataFrame(book), rho=0.2, confidence=0.99)
    law, tail = result.plot().axes
    assert [line.get_xdata()[0] for line in law.lines] == [*result.value_at_risk, *result.expected_shortfall]
    low, high = law.get_ylim()
    assert all(low < stem[1][1] < high for stem in law.collections[0].get_segments())
    assert tail.get_yscale() == "log" and 250 in tail.lines[0].get_xdata()


def test_thinning_keeps_the_peaks():
    probability = np.random.default_rng(1).uniform(size=10**6)
    probability[[123_457, 876_543]] = 5
    loss, height = peaks(np.arange(1e6), probability)
    assert len(loss) < 1000 and loss[height == 5].tolist() == [123_457, 876_543]


def test_a_column_that_nearly_has_a_name_is_read_or_refused(client, frame):
    plain = {"loss": [1.0, 2.0], "pd": [0.1, 0.1]}
    assert (
        client.risk(frame(plain | {"Obligor ID": ["a", "a"]}), rho=0.2, confidence=0.91).value_at_risk[0] == 3
    )
    with pytest.raises(lossfold.InputError, match="looks like candidate"):
        client.risk(frame(plain), what_if=frame(plain | {"candidates": ["a", "b"]}))


def test_a_keyword_in_the_wrong_form_is_named(client):
    book = pandas.DataFrame({"loss": [1], "pd": [0.1]})
    for given, keywords, words in [
        (book, {"group_by": ["desk", "sector"]}, "give one text"),
        (book, {"fix_factor": "common=-2"}, "give a dict"),
        (book, {"rho": "0.2"}, "rho is '0.2'; give a number"),
        (book, {"sensitivities": "no"}, "sensitivities is 'no'; give True or False"),
        (book, {"seed": -1}, "seed is -1; give a whole number"),
        (book, {"seed": 1.5}, "seed is 1.5; give a whole number"),
        (book, {"sector_variance": [1.0]}, "give a number or a dict"),
        (book, {"tranche": 0.03}, "give one text or a list"),
        ("books/loans.csv", {}, "pathlib.Path"),
    ]:
        with pytest.raises(lossfold.InputError, match=words):
            client.risk(given, **{"rho": 0.2} | keywords)
