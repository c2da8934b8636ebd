import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from cdmafs import CDMAFS, Alignment, runtime_info
from cdmafs._compute.workers import map_threads, thread_pool
from cdmafs._core.exceptions import muted, warn
from cdmafs._kernels import job
from cdmafs._system.pools import serial_blas
from tests.synthetic import assert_same_bits, planted

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and signals")


def fit(seed=0):
    return CDMAFS(5, n_threads=2).fit(planted(600, seed=seed)[0])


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


def test_the_default_thread_count_honours_threadpoolctl():
    before = runtime_info()["n_threads"]
    with threadpool_limits(1):
        assert runtime_info()["n_threads"] == 1
    assert runtime_info()["n_threads"] == before


def test_concurrent_fits_share_the_threads_that_blas_allows():
    with thread_pool(job.MOST_THREADS - 1), thread_pool(8) as pool:
        names = set(pool.map(lambda _: time.sleep(0.01) or threading.get_ident(), range(8)))
    assert len(names) == 1


def test_a_fit_beyond_the_limit_waits_its_turn_and_those_within_it_end():
    all_in, may_leave = threading.Barrier(job.MOST_THREADS + 1), threading.Event()

    def hold_a_turn(number):
        with serial_blas():
            all_in.wait(60)
            # This one needs helper threads while every turn is taken.
            return list(map_threads(abs, [-1, -2], 2)) if number == 0 else None, may_leave.wait(60)

    def one_more():
        with serial_blas():
            return may_leave.is_set()

    with ThreadPoolExecutor(job.MOST_THREADS + 1) as pool:
        holders = [pool.submit(hold_a_turn, number) for number in range(job.MOST_THREADS)]
        all_in.wait(60)
        wait([late := pool.submit(one_more)], 0.2)
        may_leave.set()
    assert late.result()
    assert holders[0].result() == ([1, 2], True)


def test_muting_reaches_our_helper_threads_and_no_others():
    with pytest.warns(UserWarning, match="heard") as caught, muted(), ThreadPoolExecutor() as pool:
        list(map_threads(warn, ["muted"] * 2, 2)), pool.submit(warn, "heard").result()
    assert len(caught) == 1


@pytest.mark.skipif(not job.HAS_OPENMP, reason="needs threads")
def test_mkl_has_one_limit_for_the_process_under_older_threadpoolctl(monkeypatch):
    limits = [2]
    mkl = SimpleNamespace(
        internal_api="mkl",
        filepath="mkl",
        get_num_threads=lambda: limits[-1],
        set_num_threads=limits.append,
    )
    monkeypatch.setattr("threadpoolctl.__version__", "3.6.0")
    monkeypatch.setattr("cdmafs._system.pools.loaded_libraries", lambda api: [mkl])
    first, second = serial_blas(), serial_blas()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert limits == [2, 1]
    second.__exit__(None, None, None)
    assert limits == [2, 1, 2]


def test_a_blas_with_a_limit_for_each_thread_is_limited_in_the_kernels_threads(rng, monkeypatch):
    monkeypatch.setattr("threadpoolctl.__version__", "3.7.0")
    limits = {}
    library = SimpleNamespace(
        internal_api="mkl",
        filepath="mkl",
        get_num_threads=lambda: limits.get(threading.get_ident(), 8),
        set_num_threads=lambda count: limits.update({threading.get_ident(): count}),
    )
    monkeypatch.setattr("cdmafs._system.pools.loaded_libraries", lambda _: [library])
    problem = Alignment(rng.random((3000, 50)), sparse.eye_array(3000), n_threads=2)
    for _ in range(500):  # on a busy machine, jobs go without the second thread for a while
        problem.value_and_grad(np.ones(50))
        if len(limits) > 1:
            break
    assert limits.pop(threading.get_ident()) == 8
    assert set(limits.values()) == {1}


BOUND = """
import os
{first}
import numpy as np
from scipy import sparse
import cdmafs
from cdmafs._compute.workers import thread_pool

before, X = set(os.listdir("/proc/self/task")), np.random.default_rng(0).random((1500, 50))
problem = cdmafs.Alignment(X, sparse.eye_array(1500))
for _ in range(20):
    problem.value_and_grad(np.ones(50))
team = [os.getpid(), *map(int, set(os.listdir("/proc/self/task")) - before)]
with thread_pool(2) as pool:
    pooled = pool.submit(os.sched_getaffinity, 0).result()
cpus = set().union(*map(os.sched_getaffinity, team))
print(cdmafs.runtime_info()["n_threads"], min(len(cpus), 2), len(pooled))
"""


@posix_only
def test_binding_threads_to_places_costs_no_core():
    def run(first, **settings):
        plain = {name: value for name, value in os.environ.items() if not name.startswith("OMP_")}
        command = [sys.executable, "-c", BOUND.format(first=first)]
        return subprocess.check_output(command, env=plain | settings)

    unbound = run("")
    for first in "", "import sklearn.cluster":
        assert run(first, OMP_PROC_BIND="close", OMP_PLACES="cores") == unbound, first
