"""Build an earlier release from the git history, and call it in a process of its own."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.support.cache import RESULTS, ROOT

COMMIT, SECOND_COMMIT = "e5376ed", "a88a427"


def call_release(function: Callable[..., Any], *args: Any, commit: str = COMMIT) -> Any:
    """Return `function(*args)`, with `cdmafs` being the release.

    The function must come from a module that imports only the package's public names.
    """
    server = _server(commit)
    pickle.dump((function, args), server.stdin, pickle.HIGHEST_PROTOCOL)
    server.stdin.flush()
    return pickle.load(server.stdout)


def build_release(commit: str = COMMIT) -> Path:
    """Install the release beside the saved results, unless it is there, and return its folder."""
    folder = RESULTS / f"release-{commit}"
    if (folder / "cdmafs").exists():
        return folder
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        install = ["pip", "install", "--quiet", "--no-deps", "--target", folder, source]
        subprocess.run([sys.executable, "-m", *install], check=True)
    return folder


@cache
def _server(commit: str) -> Any:
    folder = build_release(commit)
    path = os.pathsep.join(map(str, (folder, ROOT)))
    return subprocess.Popen(
        [sys.executable, "-m", "benchmarks.support.calls", str(folder)],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
