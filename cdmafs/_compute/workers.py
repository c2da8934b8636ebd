"""Where and how a fit's work runs, and the display of its progress."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, TypeVar

from tqdm import tqdm

from cdmafs._kernels import job
from cdmafs._system.pools import count_threads, openmp_binding, serial_blas, set_up_thread

Result = TypeVar("Result")
#: The default and panels weigh all pairs of this many rows. Beyond that, solvers sample.
MOST_WHOLE_ROWS = 2048
#: Features are chosen on at most this many rows, unless the fit is exact.
SOLVED_ROWS = 4096


class Workers:
    """Runs a stage's numbered items here. `DaskWorkers` runs them on a cluster."""

    def __init__(self, n_threads: int | None = None) -> None:
        self.n_threads = count_threads(n_threads)

    def map(self, function: Callable, data: Any, n_items: int, *args: Any) -> list[Any]:
        """Call `function(data, items, *args, n_threads)` on consecutive ranges of items."""
        return [function(data, range(n_items), *args, self.n_threads)]

    def close(self) -> None:
        """Free whatever was kept for later calls of `map`."""


def map_threads(
    function: Callable[[Any], Result], parts: Sequence[Any], n_threads: int
) -> Iterator[Result]:
    """Yield the function's result for each part, in order."""
    n_threads, context = job.useful_threads(min(n_threads, len(parts))), copy_context()
    if n_threads <= 1:
        yield from map(function, parts)
        return

    def run(part: Any) -> Result:
        with serial_blas(is_helper=True):  # some libraries keep a limit for each thread
            return context.copy().run(function, part)

    with thread_pool(n_threads) as pool:
        yield from pool.map(run, parts)


@contextmanager
def thread_pool(n_threads: int) -> Iterator[ThreadPoolExecutor]:
    """Give a pool of up to this many threads."""
    cpus, granted = openmp_binding()[0], job.claim_threads(n_threads)
    pool = ThreadPoolExecutor(granted, initializer=set_up_thread, initargs=(cpus,))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        job.release_threads(granted)


class Progress(tqdm):
    """A bar that counts a fit's stages or a pass's parts, and names what is running."""

    # tqdm's monitor is a thread that would outlive the fit, and make a later fork unsafe.
    monitor_interval = 0

    def __init__(self, total: int, *, verbose: bool, unit: str = "stage") -> None:
        super().__init__(total=total, disable=not verbose, unit=unit)

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        """Name a stage while it runs, and count it once it ends."""
        self.set_description(description)
        yield
        self.update()


@dataclass(frozen=True)
class Algorithm:
    """Where the kernels run, the seed of all random draws, and whether every pair is visited."""

    workers: Workers
    seed: int
    is_exact: bool
