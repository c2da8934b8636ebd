import gc
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from cdmafs import runtime_info

os.environ.setdefault("MPLBACKEND", "agg")


def pytest_configure(config):
    """Have parallel test processes, which inherit this, put idle threads to sleep at once."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_WAIT_POLICY", "passive")
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector its walks through every imported library."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which the project may not redistribute."""
    folder = os.environ.get("CDMAFS_DATA")
    if not folder:
        pytest.skip("CDMAFS_DATA does not name the folder of real data sets")
    return Path(folder)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def simd(request, monkeypatch):
    if request.param not in runtime_info()["simd_available"]:
        pytest.skip(f"this CPU has no {request.param}")
    monkeypatch.setenv("CDMAFS_SIMD", request.param)
    assert runtime_info()["simd"] == request.param


@pytest.fixture
def short_passes(monkeypatch):
    """Cut a small view into several blocks, and fit a sample of it, as if it were large."""
    monkeypatch.setattr("cdmafs._input.views.MOST_SAMPLES", 1500)
    monkeypatch.setattr("cdmafs._compute.lazy._VALUES_PER_BLOCK", 30_000)


@pytest.fixture
def free_memory(monkeypatch):
    """Return a function that sets how many bytes the system reports as available."""

    def report(n_bytes):
        monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=n_bytes))

    return report
