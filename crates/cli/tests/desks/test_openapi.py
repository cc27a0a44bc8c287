"""The OpenAPI description is true, and its names stay."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def test_schemathesis_finds_no_fault(serve, tmp_path):
    """OPENAPI_EXAMPLES=200 tries more requests."""
    server = serve("--data-dir", "data")
    program = [Path(sys.executable).with_name("schemathesis"), "--config-file", HERE / "schemathesis.toml"]
    examples = os.environ.get("OPENAPI_EXAMPLES")
    effort = ["--max-examples", examples] if examples else ["--max-examples", "3", "--phases", "fuzzing"]
    command = [*program, "run", f"{server.url}/openapi.json", "--seed", "1", *effort]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr


def test_the_routes_keep_their_names(serve):
    """UPDATE_EXPECT=1 rewrites the snapshot. A new flag is offered to every caller, so read what it gains."""
    lines = []
    for path, operations in serve().answer("GET /openapi.json")["paths"].items():
        for method, operation in operations.items():
            content = operation.get("requestBody", {}).get("content", {})
            parts = content.get("multipart/form-data", {"schema": {"properties": {}}})["schema"]["properties"]
            names = [own["name"] for own in operation["parameters"]] + [f"part {name}" for name in parts]
            lines += [f"{method.upper()} {path} {operation['operationId']}", *(f"  {own}" for own in names)]
    snapshot, text = HERE.parent / "snapshots/http.txt", "\n".join(lines) + "\n"
    if os.environ.get("UPDATE_EXPECT"):
        snapshot.write_text(text)
    assert text == snapshot.read_text()
