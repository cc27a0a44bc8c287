"""The best hedges beside a plain run, CreditRisk+ beside the Gaussian model, and tranches beside FinancePy."""

import contextlib
import io
import json
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .harness import Harness, duration, fastest, print_table, read
from .limits import shaped

HEDGES, NAMES = 200, 100_000
POINTS = [(0, 3), (3, 6), (6, 10), (10, 100)]


def command(harness: Harness, *arguments: object, runs: int = 5) -> tuple[float, Any]:
    line = [str(harness.binary), *map(str, arguments), "--format", "json"]
    seconds, done = fastest(partial(subprocess.run, line, capture_output=True, check=True), runs)
    return seconds, json.loads(done.stdout)


def row(task: str, seconds: float, other: str, theirs: float) -> list[str]:
    return [task, duration(seconds), other, duration(theirs), f"{seconds / theirs:.3g}"]


def hedges(harness: Harness, book: Path, *model: object) -> list[str]:
    """Full protection on each of the largest names, with a budget for a third of it."""
    table, random = read(book), np.random.default_rng(5)
    largest = np.argsort(-table["loss"])[:HEDGES]
    columns = {name: table[name] for name in table.dtype.names or ()}
    named = harness.write("named", columns | {"obligor": table["id"]})
    cost = table["loss"][largest] * (table["pd"][largest] + 0.002) * random.uniform(1, 3, HEDGES)
    offers = {"obligor": table["id"][largest], "loss": -table["loss"][largest], "cost": cost.round(2)}
    candidates = ["--candidates", harness.write("hedges", offers), "--budget", cost.sum() / 3]
    seconds, answer = command(harness, "optimise", named, *model, *candidates)
    found = f"{answer['runCount']} runs, within {answer['optimalityGap'] / answer['after']:.1%}"
    plain = command(harness, "risk", named, *model, "--confidence", 0.999)[0]
    return row(f"The best of {HEDGES} hedges on the bank ({found})", seconds, "One plain run", plain)


def credit_risk_plus(harness: Harness) -> list[str]:
    random = np.random.default_rng(6)
    weights = random.dirichlet(np.ones(4), NAMES).round(3) * 0.99
    columns = {
        "loss": random.lognormal(12, 1.2, NAMES).round(2),
        "pd": (10 ** random.uniform(-3.3, -1.5, NAMES)).round(5),
    }
    book = harness.write(
        "sectors", columns | {f"weight_{name}": weights[:, at].round(3) for at, name in enumerate("ABC")}
    )
    seconds = command(harness, "risk", book, "--copula", "credit-risk-plus", "--sector-variance", 1)[0]
    gaussian = command(harness, "risk", book, "--rho", 0.15)[0]
    return row(
        f"CreditRisk+, {NAMES:,} names on three sectors",
        seconds,
        "The Gaussian model on one factor",
        gaussian,
    )


def tranches(harness: Harness) -> list[list[str]]:
    with contextlib.redirect_stdout(io.StringIO()):
        from financepy.market.curves.cds_curve import CDSCurve
        from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
        from financepy.products.credit.cds import CDS
        from financepy.products.credit.cds_tranche import CDSTranche
        from financepy.utils.date import Date
    today, end = Date(20, 3, 2027), Date(20, 3, 2032)
    curve = CDSCurve(today, [CDS(today, end, 0.006 * 360 / 365)], FlatDiscountCurve(today, 0.05), 0.4)
    contracts = [CDSTranche(today, end, low / 100, high / 100) for low, high in POINTS]
    theirs, values = fastest(
        lambda: [own.value_bc(today, [curve] * 100, 0, 0, 0.3, 0.3) for own in contracts], 5
    )
    pool = harness.write("pool", {"exposure": np.ones(100), "pd": np.full(100, -np.expm1(-0.01))})
    points = [part for low, high in POINTS for part in ("--tranche", f"{low}-{high}%")]
    terms = ["--recovery", 0.4, "--rho", 0.3, "--years", 5, "--rate", 0.05]
    seconds, answer = command(harness, "tranche", pool, *points, *terms, runs=15)
    spreads = [own["spread"] for own in answer["tranches"]]
    assert np.allclose(spreads, [own[3] for own in values], rtol=0.05, atol=1e-4), (spreads, values)
    times = {
        "Four tranches on 100 names for five years": seconds,
        "Their computation alone": answer["computeSeconds"],
    }
    return [row(task, own, "FinancePy, in a warm process", theirs) for task, own in times.items()]


def run(harness: Harness) -> None:
    book, *model = shaped(harness, "bank", 3000)
    rows = [hedges(harness, Path(str(book)), *model), credit_risk_plus(harness), *tranches(harness)]
    print_table(["Task", "Time", "Beside", "Its time", "Ratio"], rows)
