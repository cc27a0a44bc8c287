"""Reading a large book, beside Python's csv module."""

import csv
import subprocess
from pathlib import Path

from .harness import Harness, duration, fastest, print_table

# The whole book is read before the service refuses this.
STOP_AFTER_READING = ("--method", "none")


def split(path: Path, encoding: str, delimiter: str) -> int:
    with path.open(newline="", encoding=encoding) as file:
        return sum(1 for _ in csv.reader(file, delimiter=delimiter))


def measure(harness: Harness, path: Path, encoding: str, delimiter: str) -> list[str]:
    command = harness.command(path, *STOP_AFTER_READING)
    ours, done = fastest(lambda: subprocess.run(command, capture_output=True, text=True, check=False), 7)
    assert "error: --method" in done.stderr, done.stderr
    theirs = fastest(lambda: split(path, encoding, delimiter), 7)[0]
    return [duration(ours), duration(theirs), f"{harness.megabytes(path, *STOP_AFTER_READING):.0f} MB"]


def run(harness: Harness) -> None:
    clean = harness.sample(10**6)
    text, german, wide = clean.read_text(), harness.folder / "german.csv", harness.folder / "wide.txt"
    german.write_text(text.replace(",", ";").replace(".", ","))
    wide.write_text(text.replace(",", "\t"), encoding="utf-16")
    rows = [
        ["Commas, UTF-8", *measure(harness, clean, "utf-8", ",")],
        ["Semicolons and decimal commas", *measure(harness, german, "utf-8", ";")],
        ["Tabs, UTF-16", *measure(harness, wide, "utf-16", "\t")],
    ]
    print_table(
        [
            "A million rows of 7 columns",
            "lossfold, whole process",
            "Python's csv, splitting only",
            "Peak memory",
        ],
        rows,
    )
