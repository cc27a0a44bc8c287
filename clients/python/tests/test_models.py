"""Copulas, migration and random LGD give what the command line gives."""

import json
import subprocess
from pathlib import Path

import pandas
import polars
import pytest

EXAMPLES = Path(__file__).parents[3] / "examples"
TRANSITIONS, CURVES = EXAMPLES / "migration/transitions.csv", EXAMPLES / "migration/curves.csv"


def by_command(book, *flags):
    command = ["lossfold", "risk", str(book), *map(str, flags), "--confidence", "0.99", "--format", "json"]
    return json.loads(subprocess.check_output(command))["measures"][0]["expectedShortfall"]


def in_fractions(frame):
    return frame.map(lambda cell: float(cell[:-1]) / 100 if str(cell).endswith("%") else cell)


@pytest.mark.parametrize("read", [pandas.read_csv, polars.read_csv], ids=["pandas", "polars"])
def test_a_migration_under_a_t_copula(client, read):
    book = EXAMPLES / "migration/loans.csv"
    want = by_command(book, "--transitions", TRANSITIONS, "--copula", "t", "--dof", 8)
    for given in (read(book), client.upload_book(read(book)).id):
        result = client.risk(given, transitions=read(TRANSITIONS), copula="t", dof=8, confidence=0.99)
        assert result.expected_shortfall[0] == pytest.approx(want, rel=1e-9)


def test_bonds_on_forward_curves(client):
    book = EXAMPLES / "migration/bonds.csv"
    want = by_command(book, "--transitions", TRANSITIONS, "--curves", CURVES, "--rho", 0.2)
    transitions, curves = (in_fractions(pandas.read_csv(path, index_col=0)) for path in (TRANSITIONS, CURVES))
    bonds = in_fractions(pandas.read_csv(book))
    result = client.risk(bonds, transitions=transitions, curves=curves, rho=0.2, confidence=0.99)
    assert result.expected_shortfall[0] == pytest.approx(want, rel=1e-9)


def test_a_random_lgd(client):
    book = pandas.read_csv(EXAMPLES / "random-lgd.csv")
    want = by_command(EXAMPLES / "random-lgd.csv", "--rho", 0.3)
    assert client.risk(book, rho=0.3, confidence=0.99).expected_shortfall[0] == pytest.approx(want, rel=1e-9)
    renamed = client.risk(book.rename(columns={"lgd_sd": "LGD SD"}), rho=0.3, confidence=0.99)
    assert renamed.expected_shortfall[0] == pytest.approx(want, rel=1e-9)
