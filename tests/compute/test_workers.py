import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from cdmafs import CDMAFS, Alignment, runtime_info
from tests.synthetic import assert_same_bits, planted

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and signals")


def fit(seed=0):
    return CDMAFS(5, n_threads=2).fit(planted(600, seed=seed)[0])


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_fits_after_its_parent_has():
    expected = fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_same_bits(pool.apply_async(fit).get(timeout=60), expected)


def test_fits_in_python_threads_agree_and_restore_the_thread_settings():
    expected = [fit(seed) for seed in range(4)]
    with threadpool_limits(2):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            for found, serial in zip(pool.map(fit, range(4)), expected, strict=True):
                assert_same_bits(found, serial)
        assert threadpool_info() == before


@posix_only
@pytest.mark.parametrize("n_threads", [1, 2])
def test_ctrl_c_stops_a_kernel_before_it_returns(rng, n_threads):
    # Left alone, this one call would run for several minutes.
    problem = Alignment(rng.random((400_000, 8)), sparse.eye_array(400_000), n_threads=n_threads)
    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGUSR1)).start()
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            problem.value_and_grad(np.ones(8))
    finally:
        signal.signal(signal.SIGUSR1, previous)
    # Had the kernel run to its end, the signal would surface in Python code.
    assert any(str(entry.path).endswith(".pyx") for entry in caught.traceback)


def test_the_default_thread_count_honours_the_environment(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert runtime_info()["n_threads"] == (3 if runtime_info()["openmp"] else 1)


def test_an_unknown_simd_form_is_refused(monkeypatch):
    monkeypatch.setenv("CDMAFS_SIMD", "mmx")
    with pytest.raises(ValueError, match="CDMAFS_SIMD is 'mmx'"):
        fit()
