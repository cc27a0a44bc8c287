"""Compound sums beside the `aggregate` package, and Lin's dense Gaussian networks by each method."""

import json
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .harness import Harness, duration, fastest, print_table, timed

# Each with the same sum for the peer, and a grid on which that gets the 99.9% VaR within 2e-4.
SUMS = {
    "Poisson 50, exponential": (50, "exponential(mean = 1)", "expon", 1 / 64, 13),
    "Poisson 5,000, exponential": (5000, "exponential(mean = 1)", "expon", 1 / 32, 18),
    "Poisson 100, lognormal with σ = 2": (100, "lognormal(mu = 0, sigma = 2)", "lognorm 2", 1 / 4, 15),
}
EXAMPLE = Path(__file__).parents[1] / "examples/operational.toml"


class Command(Harness):
    def command(self, *arguments: object) -> list[str]:
        return [str(self.binary), "aggregate", *map(str, arguments), "--format", "json"]

    def model(self, nodes: dict[str, str]) -> Path:
        path = self.folder / "model.toml"
        path.write_text("[nodes]\n" + "".join(f'{name} = "{text}"\n' for name, text in nodes.items()))
        return path


def dense_gaussian(count: int) -> dict[str, str]:
    """Lin's appendix D: node i has the mean and deviation i + 1, and all correlations are 0.1."""
    means = np.arange(2.0, count + 2)
    covariance, nodes = np.outer(means, means) * (0.1 + 0.9 * np.eye(count)), {}
    for i in range(count):
        slopes = np.linalg.solve(covariance[:i, :i], covariance[:i, i])
        terms = [str(means[i] - slopes @ means[:i]), *(f"{b} * x{j + 1}" for j, b in enumerate(slopes))]
        variance = covariance[i, i] - slopes @ covariance[:i, i]
        nodes[f"x{i + 1}"] = f"normal(mean = {' + '.join(terms)}, variance = {variance})"
    return nodes


def beside_the_peer(command: Command, name: str) -> list[str]:
    from aggregate import build

    claims, size, severity, step, doublings = SUMS[name]
    program = f"agg X {claims} claims sev {severity} poisson"
    theirs, var = fastest(lambda: build(program, bs=step, log2=doublings, normalize=False).q(0.999), 5)
    model = command.model({"total": f"compound(poisson(mean = {claims}), {size})"})
    runs = [
        command.risk(model, "--confidence", 0.999, "--method", way, runs=5)
        for way in ("fft", "panjer", "bfe")
    ]
    for run in runs:
        assert abs(run.result["nodes"][0]["measures"][0]["valueAtRisk"] / var - 1) < 2e-4, (run.result, var)
    ours = f"{duration(runs[0].seconds)}, 1/{theirs / runs[0].seconds:.1f}"
    return [name, duration(theirs), ours, *(duration(run.compute_seconds) for run in runs)]


def start_up(command: Command) -> list[str]:
    """The last of the sums, beside processes that do less."""
    claims, size, *_ = list(SUMS.values())[-1]
    model = command.model({"total": f"compound(poisson(mean = {claims}), {size})"})
    commands = [["true"], [str(command.binary), "--version"], command.command(model, "--confidence", 0.999)]
    rounds = [
        [timed(partial(subprocess.check_output, arguments))[0] for arguments in commands] for _ in range(50)
    ]
    empty, loaded, whole = (min(times) for times in zip(*rounds, strict=True))
    return [*map(duration, (empty, loaded, whole)), f"{empty / whole:.0%}"]


def twenty_dimensions(command: Command, method: str) -> list[str]:
    arguments = (command.model(dense_gaussian(20)), "--method", method)
    result: dict[str, Any] = json.loads(subprocess.check_output(command.command(*arguments)))
    worst = [
        max(abs(node[figure] / (place + 2) - 1) for place, node in enumerate(result["nodes"]))
        for figure in ("mean", "standardDeviation")
    ]
    megabytes = command.megabytes(*arguments)
    assert result["converged"] and worst[1] < 0.01 and megabytes < 2000, (worst, megabytes)
    return [
        method,
        *(f"{error:.0e}" for error in worst),
        duration(result["computeSeconds"]),
        f"{megabytes:.0f} MB",
    ]


def run(harness: Harness) -> None:
    command = Command(harness.binary, harness.folder)
    headings = [
        "99.9% VaR",
        "aggregate, in process",
        "lossfold, whole process",
        "Computing by fft",
        "panjer",
        "bfe",
    ]
    print_table(headings, [beside_the_peer(command, name) for name in SUMS])
    headings = ["An empty process", "`lossfold --version`", "The lognormal sum", "The empty process's share"]
    print_table(headings, [start_up(command)])
    headings = [
        "Lin's 20 dimensions",
        "Worst relative error of a mean",
        "Of a deviation",
        "Computing",
        "Peak memory",
    ]
    print_table(headings, [twenty_dimensions(command, method) for method in ("auto", "ddbp")])
    cases = {"As it is": (), "Given total=900": ("--observe", "total=900")}
    rows = [
        [name, duration(command.risk(EXAMPLE, *flags, runs=3).compute_seconds)]
        for name, flags in cases.items()
    ]
    print_table(["examples/operational.toml, all nodes", "Computing"], rows)
