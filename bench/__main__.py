"""Prints the tables of docs/performance.md."""

import argparse
import tempfile
from pathlib import Path

from . import (
    aggregate,
    capital,
    cluster,
    counts,
    drc,
    extracts,
    files,
    limits,
    models,
    peers,
    real_books,
    shapes,
    simulation,
)
from .harness import Harness

SECTIONS = {
    "real-books": real_books.run,
    "peers": peers.run,
    "shapes": shapes.run,
    "models": models.run,
    "simulation": simulation.run,
    "files": files.run,
    "drc": drc.run,
    "extracts": extracts.run,
    "capital": capital.run,
    "aggregate": aggregate.run,
    "counts": counts.run,
    "cluster": cluster.run,
    "limits": limits.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; the default is all")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    with tempfile.TemporaryDirectory() as folder:
        for section in options.sections or SECTIONS:
            SECTIONS[section](Harness(options.binary.resolve(), Path(folder)))


main()
