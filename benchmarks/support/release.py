"""Build an earlier release from the git history, and call it in a process of its own."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from typing import Any

from benchmarks.support.cache import RESULTS, ROOT

COMMIT = "e5376ed"
_FOLDER = RESULTS / f"release-{COMMIT}"


def call_release(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`, with `cdmafs` being the release.

    The function must come from a module that imports only the package's public names.
    """
    server = _server()
    pickle.dump((function, args), server.stdin, pickle.HIGHEST_PROTOCOL)
    server.stdin.flush()
    return pickle.load(server.stdout)


def build_release() -> None:
    """Install the release beside the saved results, unless it is there."""
    if (_FOLDER / "cdmafs").exists():
        return
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.run(
            ["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        install = ["pip", "install", "--quiet", "--no-deps", "--target", _FOLDER, source]
        subprocess.run([sys.executable, "-m", *install], check=True)


@cache
def _server() -> Any:
    build_release()
    path = os.pathsep.join(map(str, (_FOLDER, ROOT)))
    return subprocess.Popen(
        [sys.executable, "-m", "benchmarks.support.calls", str(_FOLDER)],
        cwd=_FOLDER,
        env={**os.environ, "PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
