"""A night's raw extract beside reading it, and how the estimate of factors grows with the obligors."""

import datetime
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .harness import Harness, duration, fastest, megabytes, print_table

POSITIONS, ISSUERS, INDICES, MEMBERS = 1_000_000, 50_000, 20, 125
WEEKS, REGIONS, SECTORS = 520, 3, 10


def named(prefix: str, numbers: NDArray[Any]) -> NDArray[Any]:
    return np.char.add(prefix, numbers.astype(str))


def raw_files(harness: Harness) -> tuple[Path, list[object]]:
    """The extract, and the flags of its tables. One issuer in ten has a parent, and 400 positions are in indices."""
    rng = np.random.default_rng(31)
    issuer, grade = np.arange(ISSUERS), rng.choice(5, ISSUERS, p=[0.1, 0.3, 0.4, 0.15, 0.05])
    issuers = {
        "obligor": named("Issuer ", issuer),
        "parent": np.where(issuer % 10 == 9, named("Issuer ", issuer - 1), ""),
        "bucket": rng.choice(["corporates", "sovereigns", "local-governments"], ISSUERS, p=[0.9, 0.03, 0.07]),
        "S&P": np.array(["AA", "A", "BBB", "BB", "B"])[grade],
        "Moody's": np.array(["Aa3", "Baa1", "Baa2", "Ba1", "B2"])[grade],
    }
    constituents = {
        "index": named("Index ", np.arange(INDICES).repeat(MEMBERS)),
        "obligor": named("Issuer ", rng.choice(ISSUERS, INDICES * MEMBERS, replace=False)),
        "weight": np.full(INDICES * MEMBERS, 1 / MEMBERS),
    }
    row, notional = np.arange(POSITIONS), (1e5 * rng.lognormal(0, 1.5, POSITIONS)).round(2)
    is_index = row % 2500 == 0
    is_swap, is_short = is_index | (rng.random(POSITIONS) < 0.3), rng.random(POSITIONS) < 0.3
    extract = {
        "TRADE_REF": named("T", row),
        "BOOK": named("Desk ", rng.integers(50, size=POSITIONS)),
        "PROD": np.where(is_swap, "CDS", "Bond"),
        "REF_ENTITY": np.where(
            is_index,
            named("Index ", rng.integers(INDICES, size=POSITIONS)),
            named("Issuer ", rng.integers(ISSUERS, size=POSITIONS)),
        ),
        "LS_IND": np.where(is_swap, np.where(is_short, "BP", "SP"), np.where(is_short, "S", "L")),
        "CCY": rng.choice(["EUR", "USD", "GBP"], POSITIONS),
        "RANKING": rng.choice(["SU", "T2"], POSITIONS, p=[0.85, 0.15]),
        "FACE": notional,
        "PX": np.where(is_swap, "", rng.uniform(80, 105, POSITIONS).round(3).astype(str)),
        "NPV": np.where(is_swap, (notional * rng.normal(0, 0.02, POSITIONS)).round(2).astype(str), ""),
        "END_DT": (np.datetime64("2026-12-19") + rng.integers(3650, size=POSITIONS)).astype(str),
    }
    examples = Path(__file__).parents[1] / "examples" / "drc"
    mapping = harness.folder / "mapping.csv"
    lines = (examples / "mapping.csv").read_text().replace("BOOK_L2", "BOOK").splitlines()
    mapping.write_text(
        "\n".join(own for own in lines if not own.startswith("heading") or own.split(",")[1] in extract)
    )
    return harness.write("extract", extract), [
        *("--mapping", mapping, "--fx", examples / "fx.csv", "--currency", "EUR"),
        *("--issuers", harness.write("issuers", issuers)),
        *("--constituents", harness.write("constituents", constituents)),
    ]


def returns(harness: Harness, obligors: int) -> list[object]:
    """Ten years of weeks with 3% missing, from one region and one sector for each obligor."""
    rng, name = np.random.default_rng(32), np.arange(obligors)
    factors = np.sqrt(0.4) * rng.normal(size=(WEEKS, 1)) + np.sqrt(0.6) * rng.normal(
        size=(WEEKS, REGIONS + SECTORS)
    )
    region, sector = rng.integers(REGIONS, size=obligors), rng.integers(SECTORS, size=obligors)
    first, second = rng.uniform(0.2, 0.5, obligors), rng.uniform(0.1, 0.4, obligors)
    own = np.sqrt(1 - first**2 - second**2 - 0.8 * first * second) * rng.normal(size=(WEEKS, obligors))
    values = 0.03 * (first * factors[:, region] + second * factors[:, REGIONS + sector] + own)
    cells = np.where(rng.random(values.shape) < 0.03, "", values.round(5).astype(str))
    dates = np.array(
        [str(datetime.date(2017, 1, 6) + datetime.timedelta(weeks=week)) for week in range(WEEKS)]
    )
    issuers = {
        "obligor": named("O", name),
        "factor_region": named("R", region),
        "factor_sector": named("S", sector),
    }
    history = harness.write(
        f"returns-{obligors}", {"date": dates} | dict(zip(issuers["obligor"], cells.T, strict=True))
    )
    return ["factors", history, "--issuers", harness.write(f"issuers-{obligors}", issuers)]


def compare(harness: Harness, tasks: dict[str, tuple[list[object], int]]) -> None:
    """Each task has its arguments and its exit status, and is timed against the first."""

    def run_once(command: list[str], status: int) -> None:
        done = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=False)
        assert done.returncode == status, done.stderr

    rows, first = [], None
    for task, (arguments, status) in tasks.items():
        command = [str(harness.binary), *map(str, arguments)]
        seconds, _ = fastest(partial(run_once, command, status), 5)
        first = first or seconds
        rows.append([task, duration(seconds), f"{seconds / first:.2f}", f"{megabytes(command):.0f} MB"])
    print_table(["Task", "Process", "Times the first", "Peak memory"], rows)


def run(harness: Harness) -> None:
    extract, tables = raw_files(harness)
    charge = ["drc", extract, *tables, "--approach", "standardised", "--as-of", "2026-12-18"]
    compare(
        harness,
        {
            # A heading that no file has is refused once all files are read.
            "Reading and joining alone": ([*charge, "--column", "label=absent"], 2),
            "The charge": (charge, 0),
            "By desk": ([*charge, "--group-by", "desk"], 0),
            "With `--rejects` too": (
                [*charge, "--group-by", "desk", "--rejects", harness.folder / "rejects.csv"],
                0,
            ),
            "By desk, with every position as CSV": ([*charge, "--group-by", "desk", "--format", "csv"], 0),
        },
    )
    compare(
        harness, {f"`factors`, {count:,} obligors": (returns(harness, count), 0) for count in (600, 6000)}
    )
