"""lossfold on books of many sizes and kinds."""

import subprocess
import time
from pathlib import Path

import numpy as np

from .harness import Harness, duration, print_table


def trading_book(harness: Harness) -> tuple[object, ...]:
    """10,000 names, a quarter short, each on one of 8 regions and one of 12 sectors, all correlated."""
    rng, count = np.random.default_rng(13), 10_000
    factors = np.array([f"R{j}" for j in range(8)] + [f"S{j}" for j in range(12)])
    to_world = rng.uniform(0.6, 0.85, len(factors))
    correlations = np.outer(to_world, to_world).round(4)
    np.fill_diagonal(correlations, 1.0)
    matrix = harness.write("factors", {"": factors, **dict(zip(factors, correlations, strict=True))})
    columns = {
        "loss": rng.integers(10, 1000, count) * rng.choice([1, -1], count, p=[0.75, 0.25]),
        "pd": rng.choice([0.0003, 0.0005, 0.0016, 0.0061, 0.0333, 0.2708], count),
        "factor_region": rng.choice(factors[:8], count),
        "factor_sector": rng.choice(factors[8:], count),
        "beta_region": rng.uniform(0.2, 0.45, count).round(3),
        "beta_sector": rng.uniform(0.1, 0.35, count).round(3),
    }
    return harness.write("trading", columns), "--factors", matrix


def real_amounts(harness: Harness, count: int, pds: tuple[float, ...] = (0.0005, 0.002, 0.02)) -> Path:
    rng = np.random.default_rng(14)
    columns = {"loss": rng.lognormal(13, 1, count).round(2), "pd": rng.choice(pds, count)}
    return harness.write(f"amounts-{count}", columns)


def random_lgds(harness: Harness, count: int) -> Path:
    rng = np.random.default_rng(16)
    amounts = {"exposure": rng.lognormal(13, 1.2, count).round(2), "pd": rng.choice([0.001, 0.02], count)}
    terms = {"lgd": 0.5, "lgd_sd": 0.2, "lgd_rho": 0.3, "rho": 0.2}
    return harness.write("lgds", amounts | {name: np.full(count, value) for name, value in terms.items()})


def independent(harness: Harness, count: int, total: float) -> Path:
    """Rotchell's test shape: uniform PDs, and uniform whole losses that add up to about `total`."""
    rng = np.random.default_rng(15)
    loss = rng.integers(1, round(2 * total / count), count)
    return harness.write(
        f"independent-{count}-{total}", {"loss": loss, "pd": rng.uniform(size=count).round(6)}
    )


def run(harness: Harness) -> None:
    tail = ("--confidence", 0.999, "--contributions")
    whole = ("--method", "exact", "--pmf", harness.folder / "pmf.csv")
    rated, trading = harness.sample(10_000), trading_book(harness)
    high_grade = (real_amounts(harness, 3000, (1e-4, 2e-4, 3e-4)), "--rho", 0.15)
    tasks: dict[str, tuple[object, ...]] = {
        "10,000 names, 2 factors, all contributions": (rated, *tail),
        "100,000 names, 2 factors, all contributions": (harness.sample(100_000), *tail),
        "10,000 names with shorts, 20 factors, all contributions": (*trading, *tail),
        "10,000 names, 2 factors, whole distribution": (rated, *whole[2:]),
        "50 names in cents, 1 factor": (real_amounts(harness, 50), "--rho", 0.25),
        "500 names in cents, 1 factor": (real_amounts(harness, 500), "--rho", 0.25),
        "3,000 high-grade names in cents, 1 factor": high_grade,
        "The same with `--cdf-at`": (*high_grade, "--cdf-at", 1e6, "--tolerance", 1e-3),
        "30 names with random LGDs, 1 factor, `--cdf-at`": (random_lgds(harness, 30), "--cdf-at", 1e6),
        "10,000 independent names adding to 1e6, exact law": (independent(harness, 10_000, 1e6), *whole),
        "10,000 independent names adding to 1e7, exact law": (independent(harness, 10_000, 1e7), *whole),
        "1,000,000 independent names adding to 1e7, exact law": (independent(harness, 10**6, 1e7), *whole),
    }
    rows = []
    for task, arguments in tasks.items():
        found, memory = harness.risk(*arguments, runs=5), f"{harness.megabytes(*arguments):.0f} MB"
        times = [duration(found.seconds), duration(found.compute_seconds)]
        rows.append(
            [task, found.result["method"], f"{found.result['plan']['tolerance']:.0e}", *times, memory]
        )
    print_table(["Task", "Method", "Tolerance", "Process", "Computation", "Peak memory"], rows)

    rows = []
    books = {"10,000 names, 2 factors": (rated,), "10,000 names with shorts, 20 factors": trading}
    for name, book in (books | {"28 sovereigns": ("examples/sovereigns.csv", "--rho", 0.3)}).items():
        options = [(), ("--contributions",), ("--sensitivities",)]
        runs = harness.side_by_side(*((*book, "--confidence", 0.999, *more) for more in options))
        rows.append([name, *(f"{run.compute_seconds / runs[0].compute_seconds:.1f}" for run in runs[1:])])
    print_table(["Book", "With contributions / VaR alone", "With sensitivities / VaR alone"], rows)
    scaling(harness, (*trading, *tail))


def scaling(harness: Harness, arguments: tuple[object, ...]) -> None:
    """Two processes share nothing, so their gain is the most that the machine gives two threads."""

    def together(*threads: int) -> float:
        commands = [harness.command(*arguments, "--threads", count) for count in threads]
        start = time.perf_counter()
        running = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
        assert [process.wait() for process in running] == [0] * len(threads), "a run failed"
        return time.perf_counter() - start

    rounds = [(together(1), together(2), together(1, 1)) for _ in range(15)]
    one, two, pair = (min(times) for times in zip(*rounds, strict=True))
    headings = ["Gain from a second thread", "Gain from a second process"]
    print_table(headings, [[f"{one / two:.2f}", f"{2 * one / pair:.2f}"]])
