"""Runs code on this checkout, or on the first release, in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import textwrap
from functools import cache
from pathlib import Path
from typing import Any

COMMIT = "9164e9c"
HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


@cache
def _released() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", COMMIT, "skipalm"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def evaluate(program: str, *, released: bool, **environment: str) -> Any:
    """Return the ``result`` that a program sets. It can import the benchmarks."""
    package = _released().name if released else str(ROOT)
    program = textwrap.dedent(program) + "\nimport json; print(json.dumps(result))"
    said = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", program],
        cwd=HERE,
        env={**os.environ, "PYTHONPATH": package, **environment},
        text=True,
    )
    return json.loads(said.splitlines()[-1])
