"""Whole fits on one thread and on two."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import blas
from threadpoolctl import threadpool_limits

from benchmarks.support.datasets import load
from benchmarks.support.isolated import timed
from cdmafs import CDMAFS


def views_of(name, quick):
    return [view[:60, :400] if quick else view for view in load(name)[0]]


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("make", [CDMAFS.paper, CDMAFS], ids=["paper(300)", "CDMAFS(300)"])
def test_two_threads(race, request, quick, make, n_threads):
    call = partial(make(300, n_threads=n_threads).fit, views_of("cnn", quick))
    work = f"Whole fit, CNN, {request.node.callspec.id.partition('-')[0]}"
    assert race(work, "cdmafs" if n_threads == 2 else "one thread", call).alignment_.min() > 0


def test_two_threads_of_gemm(note, quick):
    a = np.ones((100, 100) if quick else (2000, 2000), order="F")
    seconds = {1: [], 2: []}
    for n_threads in [1, 2] * 8:
        with threadpool_limits(n_threads):
            product, taken = timed(blas.dgemm, 1.0, a, a)
        seconds[n_threads].append(taken)
    assert product[0, 0] == len(a)
    note("gemm itself, two threads over one", f"{min(seconds[1]) / min(seconds[2]):.2f}")
