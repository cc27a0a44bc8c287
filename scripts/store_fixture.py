"""Writes a store, and what it answers, as a fixture that all later versions must open.

python3 scripts/store_fixture.py target/release/lossfold crates/cli/tests/stores/VERSION
"""

import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
RISK = "risk examples/sovereigns.csv --rho 0.3"
JOBS = [
    f"{RISK} --contributions --request-id night",
    f"{RISK} --sensitivities --confidence 0.99",
    "drc examples/drc/today.csv --approach standardised --as-of 2026-12-18 --group-by desk",
    "explain examples/sovereigns-previous.csv examples/sovereigns.csv --stepwise 2",
    "calibrate examples/sovereigns.csv --losses examples/sovereigns-losses.csv",
    "aggregate examples/operational.toml --tolerance 0.01",
    "counts probability --means 2,3 --at 1,2 --rho 0.5",
    "counts sample --means 2,3 --rows 5 --rho 0.5",
    "counts fit examples/incidents.csv",
    f"{RISK} --tolerance 7",
]
ENDLESS = f"{RISK} --method monte-carlo --paths 1e11"


def record(binary: str, address: str) -> list[dict[str, Any]]:
    def run(command: str) -> dict[str, Any]:
        words = [binary, *command.split(), "--server", address]
        done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=False)
        out = json.loads(done.stdout) if done.stdout.startswith("{") else done.stdout
        return {"command": command, "status": done.returncode, "out": out}

    def submit(command: str) -> str:
        return str(run(f"{command} --detach --format json")["out"]["job"])

    book = run("books upload examples/sovereigns.csv")["out"]["book"]
    answers = [run(f"books download {book}"), run("books list --format json")]
    answers += [run(f"jobs wait {submit(job)}") for job in JOBS]
    cancelled = submit(ENDLESS)
    run(f"jobs cancel {cancelled}")
    answers += [run(f"jobs wait {cancelled}"), run(f"{JOBS[0]} --detach --format json")]
    answers += [run(f"jobs list --state {state} --format json") for state in ("succeeded", "failed")]

    # The first takes every worker, so the second is still queued when the server is killed.
    running, queued = submit(ENDLESS), submit(f"risk --book-id {book} --rho 0.2 --method exact")
    exact = run(f"risk --book-id {book} --rho 0.2 --method exact --format json")["out"]["measures"]
    quantiles = {"measures": [{"valueAtRisk": measures["valueAtRisk"]} for measures in exact]}
    return [
        *answers,
        {"command": f"jobs cancel {running}", "status": 0, "out": ""},
        {"command": f"jobs wait {queued}", "status": 0, "out": quantiles},
    ]


def main(binary: str, target: Path) -> None:
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as data:
        serve = [binary, "serve", "--listen", "127.0.0.1:0", "--data-dir", data]
        with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as server:
            try:
                started = next(line for line in server.stderr or () if "serving gRPC" in line)
                answers = record(binary, started.split("address=")[1].strip())
            finally:
                server.kill()
        store = (Path(data) / "lossfold.redb").read_bytes()
    (target / "lossfold.redb.gz").write_bytes(gzip.compress(store, mtime=0))
    (target / "answers.json").write_text("[\n" + ",\n".join(map(json.dumps, answers)) + "\n]\n")


if __name__ == "__main__":
    main(str(Path(sys.argv[1]).resolve()), Path(sys.argv[2]))
