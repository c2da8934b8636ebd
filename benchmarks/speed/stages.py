"""See where a fit spends its time, how much of that is on one thread, and its peak memory."""

import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.support.isolated import peak_gib
from cdmafs import CDMAFS
from cdmafs._compute.threads import thread_pool
from cdmafs._core.progress import Progress
from cdmafs._kernels import job

_OUTSIDE = "Checking input, and storing the result"


def profile_stages(call: Callable[[], object]) -> dict[str, tuple[float, float]]:
    """Return each stage's seconds, and those of them in which no work was shared among threads."""
    total: dict[str, float] = Counter()
    shared: dict[str, float] = Counter()
    running = [_OUTSIDE]

    @contextmanager
    def stopwatch(seconds: dict[str, float]) -> Iterator[None]:
        start = time.perf_counter()
        yield
        seconds[running[-1]] += time.perf_counter() - start

    @contextmanager
    def stage(_: Progress, description: str) -> Iterator[None]:
        running.append(description.split()[0])
        with stopwatch(total):
            yield
        running.pop()

    @contextmanager
    def pool(n_threads: int) -> Iterator[Any]:
        with stopwatch(shared), thread_pool(n_threads) as executor:
            yield executor

    def observe(_: str, n_tasks: int, seconds: float) -> None:
        shared[running[-1]] += seconds * (n_tasks > 1)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(Progress, "stage", stage))
        stack.enter_context(mock.patch("cdmafs._compute.threads.thread_pool", pool))
        job.observers.append(observe)
        stack.callback(job.observers.remove, observe)
        with stopwatch(total):
            call()
    total[_OUTSIDE] -= sum(seconds for name, seconds in total.items() if name != _OUTSIDE)
    return {name: (seconds, seconds - shared[name]) for name, seconds in total.items()}


def added_peak(path: Path, settings: dict[str, Any] | None = None) -> float:
    """Return how far a fit of the pickled views raises this process's peak, in GiB."""
    with path.open("rb") as file:
        views = pickle.load(file)
    before = peak_gib()
    CDMAFS(**settings or {}).fit(views)
    return peak_gib() - before
