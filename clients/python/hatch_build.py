"""Generates the messages when a wheel is built, so that they cannot fall behind the proto files.

For `scripts/wheel` it also adds the binary, which pip then installs as the command `lossfold`.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Contents(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        protos = Path(self.root, "proto")
        files = sorted(str(path.relative_to(protos)) for path in protos.glob("lossfold/v1/*.proto"))
        command = [sys.executable, "-m", "grpc_tools.protoc", "-Iproto", "--python_out=src", "--pyi_out=src"]
        subprocess.run([*command, *files], cwd=self.root, check=True)
        if binary := os.environ.get("WHEEL_BINARY"):
            build_data["shared_scripts"][binary] = "lossfold"
            build_data.update(pure_python=False, tag=f"py3-none-{os.environ['WHEEL_PLATFORM']}")
