"""lossfold on books of many sizes and kinds."""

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


def real_amounts(harness: Harness, count: int) -> Path:
    rng = np.random.default_rng(14)
    columns = {"loss": rng.lognormal(13, 1, count).round(2), "pd": rng.choice([0.0005, 0.002, 0.02], count)}
    return harness.write(f"amounts-{count}", columns)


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
    tasks: dict[str, tuple[object, ...]] = {
        "10,000 names, 2 factors, all contributions": (rated, *tail),
        "100,000 names, 2 factors, all contributions": (harness.sample(100_000), *tail),
        "10,000 names with shorts, 20 factors, all contributions": (*trading, *tail),
        "10,000 names, 2 factors, whole distribution": (rated, *whole[2:]),
        "50 names in cents, 1 factor": (real_amounts(harness, 50), "--rho", 0.25),
        "500 names in cents, 1 factor": (real_amounts(harness, 500), "--rho", 0.25),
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
        options = [(), ("--contributions",), ("--sensitivities",), ("--contributions", "--threads", 1)]
        runs = harness.side_by_side(*((*book, "--confidence", 0.999, *more) for more in options))
        var, contributions, sensitivities, one_thread = (run.compute_seconds for run in runs)
        ratios = (contributions / var, sensitivities / var, one_thread / contributions)
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    headings = [
        "With contributions / VaR alone",
        "With sensitivities / VaR alone",
        "One thread / all threads",
    ]
    print_table(["Book", *headings], rows)
