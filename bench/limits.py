"""Holds a server to its limit on memory under overload, and finds the longest that any work goes on unasked."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np

from .cluster import started
from .extracts import returns
from .harness import Harness, duration, print_table

MEMORY_MIB, CACHE_MIB, WORKERS = 192, 32, 2
# Each task is sent this many times at once, which is ten for each worker.
CALLS = 10 * WORKERS
SECONDS = 1.5


def shaped(harness: Harness, shape: str, names: int, seed: int = 1) -> list[object]:
    factors = harness.folder / f"{shape}-factors.csv"
    book = harness.folder / f"{shape}-{names}-{seed}.csv"
    options = ["--shape", shape, "--names", names, "--seed", seed, "--write-factors", factors]
    book.write_bytes(subprocess.check_output([harness.binary, "sample", *map(str, options)]))
    return [book, "--factors", factors]


def bonds(harness: Harness, count: int) -> list[object]:
    random, states = np.random.default_rng(1), [f"R{state}" for state in range(31)]
    steps = np.exp(-1.5 * abs(np.arange(31)[:, None] - np.arange(32)))
    matrix = dict(zip([*states, "D"], (steps / steps.sum(axis=1, keepdims=True)).T, strict=True))
    curves = {
        "rating": np.array(states),
        "1": 0.03 + 0.002 * np.arange(31),
        "10": 0.04 + 0.002 * np.arange(31),
    }
    book = {
        "rating": random.choice(states, count),
        "exposure": random.lognormal(12, 1, count).round(2),
        "lgd": np.full(count, 0.6),
        "coupon": random.uniform(0.01, 0.08, count).round(4),
        "maturity": random.uniform(1, 30, count).round(2),
    }
    transitions = harness.write("transitions", {"rating": np.array(states), **matrix})
    model = ["--transitions", transitions, "--curves", harness.write("curves", curves), "--rho", 0.2]
    return [harness.write("bonds", book), *model]


def tasks(harness: Harness) -> dict[str, list[object]]:
    random, folder = np.random.default_rng(2), harness.folder

    def plain(name: str, count: int, **more: np.ndarray) -> Path:
        amounts = {"exposure" if more else "loss": random.lognormal(12, 1, count).round(2)}
        return harness.write(name, {**amounts, "pd": random.uniform(0.001, 0.02, count).round(6), **more})

    lgds = plain("lgds", 300_000, lgd=random.uniform(0.2, 0.8, 300_000), lgd_sd=np.full(300_000, 0.2))
    bank, lumpy, loans = shaped(harness, "bank", 100_000), plain("lumpy", 300), plain("loans", 50_000)
    trades = harness.write(
        "trades", {"candidate": np.arange(500), "loss": np.full(500, 1e5), "pd": np.full(500, 0.01)}
    )
    hedges = harness.write(
        "hedges", {"loss": -np.geomspace(1e5, 1e7, 500).round(2), "pd": np.full(500, 0.01)}
    )
    tranche = ["--tranche", "3-6%", "--years", 10, "--rate", 0.03]
    sectors = ["--copula", "credit-risk-plus", "--sector-variance", 1, "--tolerance", 1e-5]
    history = harness.write("history", {"loss": random.lognormal(20, 0.8, 30)})
    events = harness.write("events", {f"n{count}": random.poisson(40, 200_000) for count in range(3)})
    (folder / "sum.toml").write_text(
        '[nodes]\ntotal = "compound(poisson(mean = 500), lognormal(mu = 0, sigma = 2))"'
    )
    fine, means = ["--rho", 0.2, "--tolerance", 1e-4], ",".join(["1e6"] * 10)
    before, after = (shaped(harness, "trading", 6000, seed) for seed in (1, 2))
    charge = ["--approach", "internal"]
    return {
        "A fine law of 300 names": ["risk", lumpy, *fine, "--pmf", os.devnull],
        "100,000 positions with contributions": ["risk", *bank, "--contributions"],
        "50,000 loans with sensitivities": ["risk", loans, "--rho", 0.2, "--sensitivities"],
        "500 candidates": ["risk", loans, "--rho", 0.2, "--what-if", trades],
        "A simulation": ["risk", *bank, "--method", "importance", "--contributions"],
        "A limit law": ["risk", *bank, "--method", "clt"],
        "100,000 bonds with 32 states": ["risk", *bonds(harness, 100_000)],
        "300,000 distinct random LGDs": ["risk", lgds, "--rho", 0.2],
        "A default risk charge": ["drc", *shaped(harness, "trading", 60_000), *charge, "--contributions"],
        "An explanation": ["explain", before[0], *after, *charge],
        "Capital of 100,000 positions": ["capital", *bank, "--group-by", "desk", "--report", os.devnull],
        "The best of 500 hedges": ["optimise", loans, "--rho", 0.2, "--candidates", hedges],
        "A tranche of 50,000 loans": ["tranche", loans, "--rho", 0.2, *tranche],
        "CreditRisk+ on 300,000 loans": ["risk", plain("many", 300_000), *sectors, "--contributions"],
        "A calibration": ["calibrate", loans, "--losses", history],
        "A compound sum": ["aggregate", folder / "sum.toml", "--tolerance", 1e-9],
        "The same by `bfe`": ["aggregate", folder / "sum.toml", "--tolerance", 1e-9, "--method", "bfe"],
        "A probability of counts": [
            "counts",
            "probability",
            "--means",
            means,
            "--at",
            means.replace("e6", "000000"),
            "--rho",
            0.3,
        ],
        "A million rows of counts": ["counts", "sample", "--means", means, "--rows", 10**6, "--rho", 0.3],
        "A fit of counts": ["counts", "fit", events],
        "Factors of 6,000 obligors": returns(harness, 6000),
        "An upload": ["books", "upload", bank[0]],
    }


def measure(
    harness: Harness, task: list[object], calls: int, *settings: object
) -> tuple[list[int], float, str]:
    """The exit statuses, the server's peak memory in MiB, and its log."""
    log, store = harness.folder / "limits.log", harness.folder / f"store-{calls}"
    serve = [harness.binary, "serve", "--listen", "127.0.0.1:0", "--data-dir", store, *settings]
    traced = ["env", "LOSSFOLD_LOG=trace"]
    with started([*traced, *map(str, serve)], log, "serving gRPC address=") as (address, server):
        clients = []
        for call in range(calls):
            # Limits that differ keep the calls from sharing one computation.
            limit = [] if task[0] == "books" else ["--time-limit", SECONDS + call / 1000]
            command = map(str, [harness.binary, *task, *limit, "--server", address])
            clients.append(
                subprocess.Popen(list(command), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )
        statuses = [client.wait() for client in clients]
        peak = int(Path(f"/proc/{server}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return statuses, peak, log.read_text()


def run(harness: Harness) -> None:
    rows = []
    for name, task in tasks(harness).items():
        [status], alone, log = measure(harness, task, 1, "--workers", 1, "--cache-limit", "0B")
        if status == 2:
            raise RuntimeError(f"{name} was refused as bad input")
        longest = max(map(float, re.findall(r"no checkpoint.*? seconds=(\S+)", log)), default=0.0)
        limits = ["--memory-limit", f"{MEMORY_MIB}MiB", "--cache-limit", f"{CACHE_MIB}MiB"]
        _, peak, log = measure(harness, task, CALLS, "--workers", WORKERS, *limits)
        refused = log.count('code="ResourceExhausted"')
        stretch = duration(longest) if longest else "under 10 ms"
        rows.append([name, stretch, f"{alone:.0f}", f"{peak:.0f}", str(refused)])
    loaded = f"MiB with {CALLS} at once"
    print_table(["Task", "Longest without a checkpoint", "MiB alone", loaded, "Refused"], rows)
