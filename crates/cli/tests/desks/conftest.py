"""What desk systems use: HTTP, Java and traces, against the `lossfold` binary on the PATH."""

import re
import subprocess
import threading
from pathlib import Path

import pytest
import requests

ROOT = Path(__file__).resolve().parents[4]


class Server:
    def __init__(self, folder, flags):
        listeners = [f"--{name}=127.0.0.1:0" for name in ("listen", "http-listen", "metrics-listen")]
        command = ["lossfold", "serve", *listeners, *flags]
        self.process = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)
        self.log, self.addresses = [], {}
        for line in self.process.stderr:
            self.log.append(line)
            self.addresses.update(re.findall(r"serving (\w+) address=(\S+)", line))
            if "gRPC" in self.addresses:
                break
        assert "gRPC" in self.addresses, self.log
        self.reader = threading.Thread(target=lambda: self.log.extend(self.process.stderr))
        self.reader.start()
        self.url = f"{'https' if '--tls-cert' in flags else 'http'}://{self.addresses['HTTP']}"
        self.session = requests.Session()
        self.session.trust_env = False

    def send(self, request, **options):
        """Such as "POST /v1/risk?rho=0.3". A `csv` is the whole body."""
        method, path = request.split(" ", 1)
        if "csv" in options:
            options["data"] = options.pop("csv")
            options["headers"] = {"Content-Type": "text/csv"} | options.get("headers", {})
        return self.session.request(method, self.url + path, timeout=options.pop("timeout", 120), **options)

    def answer(self, request, **options):
        response = self.send(request, **options)
        assert response.status_code == 200, response.text
        return response.json() if response.headers["Content-Type"] == "application/json" else response.text

    def metric(self, *words):
        page = self.session.get(f"http://{self.addresses['metrics']}/metrics").text
        lines = [line for line in page.splitlines() if line[:1] == "l" and all(own in line for own in words)]
        return sum(float(line.split()[-1]) for line in lines)

    def stop(self):
        self.session.close()
        self.process.kill()
        self.process.wait()
        self.reader.join()
        self.process.stderr.close()


@pytest.fixture
def serve(tmp_path):
    servers = []

    def start(*flags):
        servers.append(Server(tmp_path, flags))
        return servers[-1]

    yield start
    for server in servers:
        server.stop()
        assert not [line for line in server.log if "panicked" in line]


@pytest.fixture
def examples():
    return ROOT / "examples"
