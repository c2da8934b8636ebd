"""Record each task's time and each serial stretch of a call, and replay them on simulated cores.

While a call is traced, it cuts its work as it would for the given number of threads, but one thread
runs every task, timed by that thread's own clock. So other processes hardly disturb a trace. A
replay knows nothing of memory bandwidth, shared caches or Python's lock, and so is an upper bound.
"""

import heapq
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

from cdmafs._compute.workers import thread_pool
from cdmafs._kernels import job

# To wake a kernel's threads, and to wait for the last. Assumed: OpenMP runtimes take 2 to 20 us.
_SECONDS_PER_JOB = 20e-6


@dataclass(frozen=True)
class Region:
    """Tasks that threads take in order, and the serial stretch that came before them."""

    name: str
    before: float
    tasks: list[float]
    n_threads: int  # the most that the code asks for
    overhead: float  # of starting them

    def seconds(self, n_cores: int) -> float:
        """Return when the last task ends, if each goes to the first core that is free."""
        ends = [0.0] * min(n_cores, self.n_threads)
        for task in self.tasks:
            heapq.heapreplace(ends, ends[0] + task)
        return max(ends) + self.overhead * (len(ends) > 1)


def replay(regions: Iterable[Region], n_cores: int) -> float:
    """Return the seconds that a traced call would take on this many cores."""
    return sum(region.before + region.seconds(n_cores) for region in regions)


def serial_share(regions: list[Region]) -> float:
    """Return the share of a traced call's work that only one thread can do."""
    serial = sum(one.before + sum(one.tasks) * (one.n_threads == 1) for one in regions)
    return serial / replay(regions, 1)


def trace(call: Callable[[], object]) -> list[Region]:
    """Run a call, and return its regions. The last has no tasks."""
    recorder = _Recorder()
    with (
        mock.patch.object(job, "tracer", recorder.run_job),
        mock.patch.object(job, "useful_threads", int),  # as on a quiet machine
        mock.patch("cdmafs._compute.workers.thread_pool", recorder.pool),
    ):
        call()
    recorder.run("End", int, [], 1, 0)
    return recorder.regions


class _Recorder:
    def __init__(self) -> None:
        self.regions: list[Region] = []
        self._per_thread = min(map(_seconds_per_thread, [8] * 3))
        self._per_reading = min(map(_seconds_per_reading, [100] * 3))
        self._is_in_task = False
        self._last = time.thread_time()

    def run(
        self, name: str, function: Callable, parts: Iterable, n_threads: int, overhead: float
    ) -> list[Any]:
        """Run a region's tasks. One that lies within another's task counts as part of that."""
        if self._is_in_task:
            return list(map(function, parts))
        region, results = Region(name, self._lap(), [], n_threads, overhead), []
        self._is_in_task = True
        for part in parts:
            results.append(function(part))
            region.tasks.append(self._lap())
        self._is_in_task = False
        self.regions.append(region)
        return results

    def run_job(self, kernel: Any, n_tasks: int, n_threads: int) -> None:
        self.run(type(kernel).__name__, kernel.run, range(n_tasks), n_threads, _SECONDS_PER_JOB)

    @contextmanager
    def pool(self, n_threads: int) -> Iterator[Any]:
        overhead = n_threads * self._per_thread
        yield SimpleNamespace(map=partial(self.run, "Pool", n_threads=n_threads, overhead=overhead))

    def _lap(self) -> float:
        last, self._last = self._last, time.thread_time()
        return max(self._last - last - self._per_reading, 0)


def _seconds_per_thread(count: int) -> float:
    """Measure what the caller spends on each thread of a pool."""
    start = time.thread_time()
    with thread_pool(count) as pool:
        list(pool.map(time.sleep, [0.005] * count))
    return (time.thread_time() - start) / count


def _seconds_per_reading(count: int) -> float:
    readings = [time.thread_time() for _ in range(count + 1)]
    return (readings[-1] - readings[0]) / count
