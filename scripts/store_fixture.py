"""Writes both stores, and what each answers, as a fixture that all later versions must open.

python3 scripts/store_fixture.py target/release/lossfold crates/cli/tests/stores/VERSION
"""

import gzip
import json
import subprocess
import sys
import tarfile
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
    "capital examples/loans.csv --rho 0.2 --tolerance 0.05",
    "optimise examples/loans.csv --rho 0.2 --candidates examples/hedges.csv --tolerance 0.05",
    "tranche examples/loans.csv --rho 0.2 --tranche 0-3% --years 0.5 --rate 0.03 --tolerance 0.05",
    "factors examples/drc/prices.csv --prices --issuers examples/drc/issuers.csv",
    "drc --book trading --what-if examples/drc/trade.csv --group-by desk --tolerance 0.01",
    f"{RISK} --tolerance 7",
]
MODEL = "--factors examples/drc/factors.csv --ratings examples/drc/ratings.csv"
FILL = "books apply trading examples/drc/trade.csv --request-id ticket"
LIVE_BOOKS = [
    f"books upload examples/drc/today.csv --name trading --as-of 2026-12-18 --approach both {MODEL}",
    "books share trading credit-desk --what-if --apply --group desk=credit",
    FILL,
    "books upload examples/sovereigns.csv --name sovereigns --rho 0.3",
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
    if failed := [done for done in map(run, LIVE_BOOKS) if done["status"]]:
        sys.exit(f"a live book was not stored: {failed}")
    answers = [run(f"books download {name}") for name in (book, "trading@1", "trading", "sovereigns")]
    answers += map(run, [FILL, "books show trading --format json", "books list --format json"])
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


def fill(binary: str, store: list[str], answers: Path) -> None:
    """Ends by killing the server, so that the store is as a crash leaves it."""
    serve = [binary, "serve", "--listen", "127.0.0.1:0", *store]
    with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as server:
        try:
            started = next(line for line in server.stderr or () if "serving gRPC" in line)
            recorded = record(binary, started.split("address=")[1].strip())
        finally:
            server.kill()
    answers.write_bytes(gzip.compress(json.dumps(recorded, indent=1).encode(), mtime=0))


def main(binary: str, target: Path) -> None:
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as data:
        fill(binary, ["--data-dir", data], target / "answers.json.gz")
        store = (Path(data) / "lossfold.redb").read_bytes()
        (target / "lossfold.redb.gz").write_bytes(gzip.compress(store, mtime=0))
        serve = [str(ROOT / ".tools/nats/bin/nats-server"), "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", data]
        with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as nats:
            try:
                started = next(line for line in nats.stderr or () if "Listening for client" in line)
                url = f"nats://{started.split()[-1]}"
                flags = ["--nats", url, "--nats-replicas", "1", "--claim-time", "2s"]
                fill(binary, flags, target / "nats-answers.json.gz")
            finally:
                nats.terminate()
        with tarfile.open(target / "nats.tar.gz", "w:gz") as packed:
            packed.add(Path(data) / "jetstream", "jetstream")


if __name__ == "__main__":
    main(str(Path(sys.argv[1]).resolve()), Path(sys.argv[2]))
