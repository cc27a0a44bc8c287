"""Runs the commands and the Python of the README and the docs, and follows their links."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[4]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
ADDRESS, HTTP_ADDRESS = "127.0.0.1:50051", "127.0.0.1:8080"
# These build, install, or need a cluster. scripts/test-install, scripts/test-deploy and the tests on NATS stand in.
ELSEWHERE = re.compile(
    r"(\w+=\S+ )*(cargo|pip|python3|\.tools/|docker|kubectl|helm|scripts/|buf build|lossfold serve --nats)"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [line for line in lines if line and not ELSEWHERE.match(line)]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_commands(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "trades.csv").write_text("loss,pd,beta_economy,beta_sector1\n2500,0.02,0.4,0.3\n")
    (tmp_path / "model.toml").write_text("".join(blocks(page, "toml")[:1]))
    subprocess.run("lossfold sample --names 600 > book.csv", shell=True, cwd=tmp_path, check=True)
    servers, words = [], {ADDRESS: ADDRESS}
    try:
        for command in commands(page):
            if command.startswith("lossfold serve"):
                serve = [*command.removesuffix("&").replace(":8080", ":0").split(), "--listen", "127.0.0.1:0"]
                servers.append(subprocess.Popen(serve, cwd=tmp_path, stderr=subprocess.PIPE, text=True))
                for name, address in [("HTTP", HTTP_ADDRESS)] * ("--http-listen" in serve) + [
                    ("gRPC", ADDRESS)
                ]:
                    started = next(line for line in servers[-1].stderr if f"serving {name}" in line)
                    words[address] = started.split("address=")[1].strip()
                continue
            if re.match("lossfold (books|jobs)", command) and "--server" not in command:
                command += f" --server {ADDRESS}"
            for word, value in words.items():
                command = re.sub(rf"\b{word}\b", value, command)
            hidden = os.environ | {"CUDA_VISIBLE_DEVICES": "", "no_proxy": "127.0.0.1"}
            done = subprocess.run(
                command, shell=True, cwd=tmp_path, capture_output=True, text=True, env=hidden, check=False
            )
            status = 2 if "--device cuda" in command else 3 if "exits with 3" in command else 0
            assert done.returncode == status, f"{command}\n{done.stderr}"
            if done.stdout.startswith(('{"book"', '{"job"')):
                [(kind, value)] = json.loads(done.stdout).items()
                words[{"book": "ID", "job": "JOB"}[kind]] = value
    finally:
        for server in servers:
            server.kill()
            server.communicate()


def test_python_prints_what_its_comment_says():
    code = blocks(ROOT / "docs/python.md", "python")[0]
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed == code.rsplit("# ", 1)[1]


def test_the_notebook_runs_without_a_warning(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    code = "".join(blocks(ROOT / "docs/guide-notebook.md", "python"))
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0 and "RiskWarning" not in done.stderr, done.stderr
    assert "The loan book" in (tmp_path / "capital.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                path
            )
