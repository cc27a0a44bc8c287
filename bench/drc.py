"""The default risk charge of a large trading book, and the explanation of a day, beside plain `risk`."""

import json
import subprocess
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .harness import Harness, duration, megabytes, print_table, timed
from .shapes import trading_book

Columns: TypeAlias = dict[str, NDArray[Any]]

OBLIGORS, POSITIONS, DESKS = 10_000, 100_000, 50
RATINGS = np.array(["AA", "A", "BBB", "BB", "B", "CCC"])
PDS = np.array([0.0002, 0.0005, 0.0016, 0.0061, 0.0333, 0.2708])
SENIORITIES = np.array(["covered", "senior", "non-senior", "equity"])
LGDS, LGD_SDS = np.array([0.25, 0.6, 0.8, 1.0]), np.array([0.15, 0.25, 0.2, 0.0])


def positions() -> Columns:
    """A quarter are short, and an eighth of the debt matures within the year. The factors are `trading_book`'s."""
    rng = np.random.default_rng(21)
    obligor, rating = rng.integers(OBLIGORS, size=POSITIONS), rng.integers(len(RATINGS), size=OBLIGORS)
    seniority = rng.choice(len(SENIORITIES), POSITIONS, p=[0.05, 0.65, 0.1, 0.2])
    notional = rng.integers(10, 1000, POSITIONS) * rng.choice([1, -1], POSITIONS, p=[0.75, 0.25])
    is_equity = seniority == 3
    of_obligor = {
        "bucket": rng.choice(
            ["corporates", "sovereigns", "local-governments"], OBLIGORS, p=[0.9, 0.03, 0.07]
        ),
        "rating": RATINGS[rating],
        "pd": PDS[rating],
        "lgd_rho": rng.uniform(0.1, 0.4, OBLIGORS).round(2),
        "factor_region": rng.choice([f"R{j}" for j in range(8)], OBLIGORS),
        "factor_sector": rng.choice([f"S{j}" for j in range(12)], OBLIGORS),
        "beta_region": rng.uniform(0.2, 0.45, OBLIGORS).round(3),
        "beta_sector": rng.uniform(0.1, 0.35, OBLIGORS).round(3),
    }
    return {
        "id": np.char.add("P", np.arange(POSITIONS).astype(str)),
        "desk": np.char.add("desk ", rng.integers(DESKS, size=POSITIONS).astype(str)),
        "obligor": np.char.add("O", obligor.astype(str)),
        "seniority": SENIORITIES[seniority],
        "notional": notional,
        "market_value": (notional * np.where(is_equity, 1, rng.uniform(0.8, 1.05, POSITIONS))).round(2),
        "maturity": np.where(is_equity, 5, rng.uniform(0.02, 8, POSITIONS)).round(4),
        "lgd": LGDS[seniority],
        "lgd_sd": LGD_SDS[seniority],
    } | {name: column[obligor] for name, column in of_obligor.items()}


def next_day(book: Columns) -> Columns:
    """Every price moves, 2% of the positions are replaced, and 1% of the obligors get another rating."""
    rng, later = np.random.default_rng(22), dict(book)
    later["market_value"] = (book["market_value"] * rng.normal(1, 0.005, POSITIONS)).round(2)
    later["maturity"] = (book["maturity"] - 1 / 365).round(4)
    is_new = rng.random(POSITIONS) < 0.02
    later["id"] = np.where(is_new, np.char.add(book["id"], "n"), book["id"])
    for amount in ("notional", "market_value"):
        later[amount] = np.where(is_new, 2 * later[amount], later[amount])
    obligor = np.char.lstrip(book["obligor"], "O").astype(int)
    moves = rng.choice([0, 1, -1], OBLIGORS, p=[0.99, 0.007, 0.003])[obligor]
    rating = np.clip(np.searchsorted(PDS, book["pd"]) + moves, 0, len(PDS) - 1)
    return later | {"rating": RATINGS[rating], "pd": PDS[rating]}


def run(harness: Harness) -> None:
    plain, _, factors = trading_book(harness)
    book = positions()
    today = harness.write("drc-today", book)
    tomorrow = harness.write("drc-tomorrow", next_day(book))
    internal = ("--approach", "internal", "--factors", factors)
    tasks: dict[str, tuple[object, ...]] = {
        "`risk`: 10,000 names, all contributions": (
            *("risk", plain, "--factors", factors, "--confidence", 0.999, "--contributions"),
        ),
        "`drc`: 100,000 positions, by desk": ("drc", today, *internal, "--group-by", "desk"),
        "`explain`: a day": ("explain", today, tomorrow, *internal),
        "The standardised charge, by desk and stand-alone": (
            *("drc", today, "--approach", "standardised", "--group-by", "desk", "--stand-alone"),
        ),
    }
    commands = [[str(harness.binary), *map(str, task), "--format", "json"] for task in tasks.values()]

    def once(command: list[str]) -> tuple[float, float]:
        seconds, done = timed(lambda: subprocess.run(command, capture_output=True, check=True))
        return seconds, json.loads(done.stdout)["computeSeconds"]

    # The tasks take turns, so that a slow spell of the machine falls on all of them.
    best = np.min([[once(command) for command in commands] for _ in range(2)], axis=0)
    rows = []
    for task, command, (whole, compute) in zip(tasks, commands, best, strict=True):
        ratios = [f"{whole / best[base][0]:.1f}" for base in (0, 1)]
        rows.append([task, duration(whole), duration(compute), *ratios, f"{megabytes(command):.0f} MB"])
    whole, compute = once([*commands[1], "--stand-alone"])
    ratios = [f"{whole / best[base][0]:.1f}" for base in (0, 1)]
    rows.append(["`drc` with the 50 stand-alone charges", duration(whole), duration(compute), *ratios, ""])
    print_table(["Task", "Process", "Computation", "Times `risk`", "Times `drc`", "Peak memory"], rows)
