"""Every sample file of the reader gives the same figures, notes, warnings and refusals here as in the command."""

import datetime
import json
import logging
import subprocess
import warnings
from pathlib import Path

import lossfold
import pytest

SAMPLES = Path(__file__).parents[3] / "crates/files/tests/samples"
FILES = sorted(str(path.relative_to(SAMPLES)) for path in SAMPLES.glob("*/*"))
FACTORS, LOANS = SAMPLES / "factors/clean.csv", SAMPLES / "odd/two-loans.csv"
# Each of these is also tried without its keywords.
KEYWORDS = {
    "book/code-page.csv": {"encoding": "cp1252"},
    "book/sheets.xlsx": {"sheet": "positions"},
    "book/own-names.csv": {
        "column": {"id": "name", "exposure": "Drawn", "pd": "Risk in %", "beta_europe": "Market"}
    },
    "drc/code-page.csv": {"encoding": "cp1252"},
    "drc/own-names.csv": {"column": {"market_value": "Worth", "maturity": "Left"}},
    "drc/short-years.csv": {"date_order": "day-first"},
    "extracts/defaulted-long-gains.csv": {"approach": "internal"},
    "extracts/eu-fallback-lgd.csv": {"approach": "internal", "rules": "eu"},
    "extracts/side.csv": {"strict": True},
    "extracts/price-as-value.csv": {"strict": True},
    "extracts/two-currencies.csv": {"strict": True, "column": {"label": "currency"}},
    "extracts/two-weights.csv": {"rules": "eu"},
    "transitions/state-after-default.csv": {"rescale_transitions": True},
    "transitions/withdrawn-column.csv": {"rescale_transitions": True},
}


def question(sample, folder):
    """The command, its file and its keywords."""
    rated, pds = folder / "rated.csv", folder / "pds.csv"
    rated.write_text("loss,rating\n100,AA\n50,B\n")
    pds.write_text("rating,pd\nBBB-,0.004\nA2,0.002\n")
    internal = {"approach": "internal", "factors": FACTORS, "ratings": pds}
    return {
        "book": ("risk", sample, {"factors": FACTORS}),
        "counts": ("counts fit", sample, {"copula": "frank"}),
        "drc": ("drc", sample, internal | {"as_of": datetime.date(2026, 12, 23)}),
        "extracts": ("drc", sample, {"approach": "standardised", "as_of": datetime.date(2026, 12, 18)}),
        "factors": ("risk", SAMPLES / "book/clean.csv", {"factors": sample}),
        "odd": ("risk", sample, {"rho": 0.2}),
        "ratings": ("risk", rated, {"ratings": sample, "rho": 0.2}),
        "transitions": ("risk", LOANS, {"transitions": sample, "rho": 0.2}),
    }[sample.parent.name]


def flags(keywords):
    for name, value in keywords.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, dict):
            yield from (f"{flag}={key}={heading}" for key, heading in value.items())
        else:
            yield flag if value is True else f"{flag}={value}"


def by_command(command, file, keywords):
    arguments = ["lossfold", *command.split(), file, *flags(keywords), "--format=json"]
    ran = subprocess.run(arguments, capture_output=True, text=True, check=False)
    told = {"note": [], "warning": [], "error": []}
    for line in ran.stderr.splitlines():
        kind, text = line.split(": ", 1)
        told[kind].append(text)
    if ran.returncode == 2:
        return {"faults": told["error"]}
    result = json.loads(ran.stdout)
    if command == "risk":
        figure = [result["expectedLoss"], result["measures"][-1]["expectedShortfall"]]
    else:
        figure = result["charge"] if command == "drc" else result["fits"][0]["logLikelihood"]
    return {"figure": figure, "notes": told["note"], "warnings": {*told["warning"], *result["warnings"]}}


def by_python(client, command, file, keywords, caplog):
    caplog.clear()
    with warnings.catch_warnings(record=True) as warned, caplog.at_level(logging.INFO, "lossfold"):
        warnings.simplefilter("always")
        try:
            result = getattr(client, command.replace(" ", "_"))(file, **keywords)
        except lossfold.InputError as error:
            return {"faults": [fault.description for fault in error.faults]}
    if command == "risk":
        figure = [result.expected_loss, list(result.measures["expected_shortfall"])[-1]]
    else:
        figure = result.charge if command == "drc" else max(result.fits["log_likelihood"])
    return {"figure": figure, "notes": caplog.messages, "warnings": {str(one.message) for one in warned}}


def test_the_samples_are_found():
    assert len(FILES) > 80 and set(KEYWORDS) < set(FILES)


@pytest.mark.parametrize("name", FILES)
def test_python_reads_a_sample_as_the_command_does(client, name, tmp_path, caplog):
    command, file, keywords = question(SAMPLES / name, tmp_path)
    for given in [keywords, *([keywords | KEYWORDS[name]] if name in KEYWORDS else [])]:
        want, got = by_command(command, file, given), by_python(client, command, file, given, caplog)
        if "faults" in want and "faults" in got:
            # Before a fault that the computation finds, the command puts the name of the file.
            assert len(got["faults"]) == len(want["faults"]) > 0
            assert all(map(str.endswith, want["faults"], got["faults"])), (want, got)
        else:
            assert got == want
    assert "figure" in got or name.startswith(("odd", "extracts"))
