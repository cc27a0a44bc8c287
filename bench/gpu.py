"""The same jobs on the CPU and on a CUDA device. Its argument is the binary."""

import sys
import tempfile
from pathlib import Path

from .harness import Harness, duration, print_table
from .shapes import independent, real_amounts, trading_book


def run(harness: Harness) -> None:
    tail = ("--confidence", 0.999, "--contributions")
    rated, amounts = harness.sample(10_000), (real_amounts(harness, 50), "--rho", 0.25)
    tasks: dict[str, tuple[object, ...]] = {
        "10,000 names, 2 factors, all contributions": (rated, *tail),
        "1,000,000 names, 2 factors, all contributions": (harness.sample(10**6), *tail),
        "10,000 names with shorts, 20 factors, sensitivities": (*trading_book(harness), "--sensitivities"),
        "10,000 names with shorts, 20 factors, to 1e-4": (*trading_book(harness), "--tolerance", 1e-4),
        "1,000 names, 2 factors, cosine series": (harness.sample(1000), "--method", "cos"),
        "50 names in cents, 1 factor, all contributions": (*amounts, *tail),
        "10,000 independent names, tree": (independent(harness, 10_000, 1e6), "--method", "combined"),
    }
    rows = []
    for name, task in tasks.items():
        cpu, gpu = harness.side_by_side((*task, "--device", "cpu"), (*task, "--device", "cuda"), runs=3)
        pairs = zip(cpu.result["measures"], gpu.result["measures"], strict=True)
        gap = max(abs(b["expectedShortfall"] / a["expectedShortfall"] - 1) for a, b in pairs)
        times = [duration(cpu.compute_seconds), duration(gpu.compute_seconds)]
        ratio = f"{cpu.compute_seconds / gpu.compute_seconds:.2f}"
        rows.append([name, gpu.result["method"], gpu.result["audit"]["device"], *times, ratio, f"{gap:.0e}"])
    print_table(["Task", "Method", "Ran on", "CPU", "GPU", "CPU / GPU", "Difference in ES"], rows)


with tempfile.TemporaryDirectory() as folder:
    run(Harness(Path(sys.argv[1]).resolve(), Path(folder)))
