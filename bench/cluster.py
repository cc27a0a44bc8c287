"""Times a batch and a large job on one replica and on two, each with one thread."""

import contextlib
import json
import os
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from .harness import Harness, duration, print_table, timed

NATS_SERVER = Path(__file__).resolve().parents[1] / ".tools/nats/bin/nats-server"
ROUNDS = 2


@contextlib.contextmanager
def started(command: list[str], log: Path, announcement: str) -> Iterator[tuple[str, int]]:
    """Runs a server, and gives its address and process id."""
    with log.open("w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            while not (found := re.search(announcement + r"(\S+)", log.read_text())):
                if process.poll() is not None:
                    raise RuntimeError(log.read_text())
                time.sleep(0.02)
            yield found[1], process.pid
        finally:
            process.kill()


def processor_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def finish(harness: Harness, replicas: int, book: Path, jobs: int, options: str) -> tuple[float, float]:
    """The time from the first submission to the last answer, and the processor time that NATS took."""
    with contextlib.ExitStack() as stack:
        store = harness.folder / f"nats-{time.time_ns()}"
        command = [str(NATS_SERVER), "-js", "-a", "127.0.0.1", "-p", "-1", "-sd", str(store)]
        nats, pid = stack.enter_context(started(command, harness.folder / "nats.log", "connections on "))
        serve = [str(harness.binary), "serve", "--listen", "127.0.0.1:0", "--workers", "1", "--nats", nats]
        logs = [harness.folder / f"replica-{replica}.log" for replica in range(replicas)]
        addresses = [stack.enter_context(started(serve, log, "gRPC address="))[0] for log in logs]

        def call(*arguments: str) -> str:
            return subprocess.check_output([harness.binary, *arguments, "--server", addresses[0]], text=True)

        def batch() -> None:
            # A new seed keeps the cache from answering.
            risk = ["risk", "--book-id", stored, "--confidence", "0.999", "--group-by", "desk", options]
            ids = [json.loads(call(*risk, "--seed", str(seed), "--detach"))["job"] for seed in range(jobs)]
            for job in ids:
                call("jobs", "wait", job)

        stored = json.loads(call("books", "upload", str(book)))["book"]
        before = processor_seconds(pid)
        return timed(batch)[0], processor_seconds(pid) - before


def run(harness: Harness) -> None:
    tasks = {
        "72 jobs of 500,000 names on 2 factors": (harness.sample(500_000), 72, "--tolerance=1e-4"),
        "24 jobs of 50,000 names on 20 factors": (
            harness.sample(50_000, "--factor-count", 20),
            24,
            "--tolerance=1e-3",
        ),
        "One job of 30,000 names on 20 factors, to 2e-5": (
            harness.sample(30_000, "--factor-count", 20),
            1,
            "--tolerance=2e-5",
        ),
    }
    rows = []
    for name, task in tasks.items():
        rounds = [[finish(harness, replicas, *task) for replicas in (1, 2)] for _ in range(ROUNDS)]
        (one, nats), (two, _) = (min(runs) for runs in zip(*rounds, strict=True))
        rows.append([name, duration(one), duration(two), f"{one / two:.2f}", duration(nats / task[1])])
    print_table(["Task", "One replica", "Two", "Gain", "NATS's processor time per job"], rows)
