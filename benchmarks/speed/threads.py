"""Measure what a second thread gains, and predict more threads from a trace of each fit."""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from benchmarks.speed.replay import replay, serial_share, trace
from benchmarks.support.isolated import best_time, in_turns
from cdmafs import CDMAFS
from cdmafs._core.types import Matrix

CORES = 2, 16, 64
HEADER = ["Fit", "One thread, s", "Gain of two", "A matrix product's", "Replayed on 2"]
HEADER += ["Predicted for 16", "For 64", "Serial share", "Same bits"]


def gains(work: str, selector: CDMAFS, views: Sequence[Matrix]) -> list[list[str]]:
    """Return a fit's row. The serial share is that of the work as it is cut for two threads."""
    fits = {count: clone(selector).set_params(n_threads=count) for count in (1, *CORES)}
    two = best_time(partial(fits[2].fit, views))
    start = time.thread_time()
    one = best_time(partial(fits[1].fit, views))
    on_one_core = time.thread_time() - start
    products = in_turns([partial(_multiply, 1), partial(_multiply, 2)], 3)
    measured = [fits[1].scores_, fits[2].scores_]
    traces = {count: trace(partial(fits[count].fit, views)) for count in CORES}
    scores = [np.concatenate(own) for own in (*measured, fits[16].scores_, fits[64].scores_)]
    row = [work, f"{one:.1f}", f"{one / two:.2f}", f"{products[0] / products[1]:.2f}"]
    row += [f"{on_one_core / replay(traces[count], count):.3g}" for count in CORES]
    is_same = all(np.array_equal(own, scores[0]) for own in scores)
    return [[*row, f"{serial_share(traces[2]):.0%}", "yes" if is_same else "NO"]]


def _multiply(n_threads: int) -> None:
    square = np.ones((1500, 1500), np.float32)
    with threadpool_limits(n_threads):
        square @ square @ square
