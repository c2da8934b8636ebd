"""Run NumPy on parts of an array, on threads. It releases the interpreter's lock in its loops."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from cdmafs._kernels import job
from cdmafs._system.cores import bound_cpus, unbind
from cdmafs._system.pools import serial_blas

Part = TypeVar("Part")
Result = TypeVar("Result")


def map_threads(
    function: Callable[[Part], Result], parts: Sequence[Part], n_threads: int
) -> Iterator[Result]:
    """Yield the function's result for each part, in order."""
    n_threads = job.useful_threads(min(n_threads, len(parts)))
    if n_threads <= 1:
        yield from map(function, parts)
        return

    def run(part: Part) -> Result:
        with serial_blas():  # some libraries keep a limit for each thread
            return function(part)

    with thread_pool(n_threads) as pool:
        yield from pool.map(run, parts)


@contextmanager
def thread_pool(
    n_threads: int, setup: Callable[[], object] = lambda: None
) -> Iterator[ThreadPoolExecutor]:
    """Give a pool of up to this many threads, each of which first calls `setup`."""
    cpus, granted = bound_cpus(), job.claim_threads(n_threads)

    def start() -> None:
        unbind(cpus)
        setup()

    pool = ThreadPoolExecutor(granted, initializer=start)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        job.release_threads(granted)
