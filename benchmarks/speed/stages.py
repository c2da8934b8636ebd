"""Measure how much of a fit runs on one thread, and its peak memory."""

import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.support.isolated import peak_gib, timed
from cdmafs import CDMAFS
from cdmafs._compute.workers import thread_pool
from cdmafs._kernels import job


def serial_seconds(call: Callable[[], object]) -> float:
    """Return the seconds of a call in which no work was shared among threads."""
    shared, caller = [], threading.current_thread()

    @contextmanager
    def pool(n_threads: int) -> Iterator[Any]:
        start = time.perf_counter()
        with thread_pool(n_threads) as executor:
            yield executor
        shared.append(time.perf_counter() - start)

    def observe(_: str, n_threads: int, seconds: float) -> None:
        if n_threads > 1 and threading.current_thread() is caller:
            shared.append(seconds)

    with (
        mock.patch("cdmafs._compute.workers.thread_pool", pool),
        mock.patch.object(job, "observers", [observe]),
    ):
        return timed(call)[1] - sum(shared)


def added_peak(path: Path, settings: dict[str, Any] | None = None) -> float:
    """Return how far a fit of the pickled views raises this process's peak, in GiB."""
    with path.open("rb") as file:
        views = pickle.load(file)
    warnings.simplefilter("ignore")
    before = peak_gib()
    CDMAFS(**settings or {}).fit(views)
    return peak_gib() - before
