"""A private server, run from the `lossfold` binary for as long as its client lives."""

import importlib.metadata
import os
import re
import secrets
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from ._errors import Error
from ._transport import File

PROGRAM = "lossfold"
START_SECONDS = 60
# The shell becomes the server, and leaves a child that waits for our end of its standard input to close.
# That happens however Python ends, so even a killed notebook leaves no server and no folder behind.
TETHER = 'exec 3<&0; { read -r _ <&3; rm -rf -- "$0"; kill -s KILL 0; } & exec "$@"'


def _own_binary() -> str | None:
    """The one that was installed with this package. A notebook's environment is often not on the PATH."""
    try:
        files = importlib.metadata.files("lossfold") or ()
    except importlib.metadata.PackageNotFoundError:
        return None
    return next((shutil.which(str(file.locate())) for file in files if file.name == PROGRAM), None)


class LocalServer:
    """It listens on loopback, and takes only a token that no other user of the machine can read."""

    def __init__(self, binary: File) -> None:
        program = (_own_binary() if binary == PROGRAM else None) or shutil.which(binary)
        if program is None:
            remedy = "install it, give its path as binary=, or give the address of a server"
            raise Error(f"there is no program {os.fspath(binary)!r}; {remedy}", "UNAVAILABLE")
        self.token = secrets.token_hex(32)
        self.folder = Path(tempfile.mkdtemp(prefix="lossfold-"))
        tokens, log = self.folder / "tokens", self.folder / "log"
        tokens.write_text(f"python {self.token}\n")
        flags = [
            "--listen",
            "127.0.0.1:0",
            "--data-dir",
            str(self.folder / "data"),
            "--tokens",
            str(tokens),
        ]
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                ["/bin/sh", "-c", TETHER, self.folder, program, "serve", *flags],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                # Settings that are meant for a shared server must not reach this one.
                env={name: value for name, value in os.environ.items() if not name.startswith("LOSSFOLD_")},
                # In a session of its own, Ctrl-C stops a call and not the server.
                start_new_session=True,
            )
        try:
            self.address = self._await_address(log)
        except BaseException:
            self.stop()
            raise

    def _await_address(self, log: Path) -> str:
        deadline = time.monotonic() + START_SECONDS
        while True:
            ended, text = self.process.poll() is not None, log.read_text(errors="replace")
            if match := re.search(r"serving gRPC.* address=(\S+)\s", text):
                return match[1]
            if ended or time.monotonic() > deadline:
                raise Error(
                    f"the private server did not start: {text.strip() or 'it said nothing'}", "UNAVAILABLE"
                )
            time.sleep(0.002)

    def stop(self) -> None:
        if self.process.stdin is not None:
            self.process.stdin.close()
        # A forked worker may hold the pipe open.
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)
