"""Run NumPy on parts of an array, on threads. It releases the interpreter's lock in its loops."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from cdmafs._compute.workers import serial_blas
from cdmafs._core.types import Floats

Part = TypeVar("Part")
Result = TypeVar("Result")


def map_threads(
    function: Callable[[Part], Result], parts: Sequence[Part], n_threads: int
) -> Iterator[Result]:
    """Yield the function's result for each part, in order."""
    if n_threads == 1 or len(parts) == 1:
        yield from map(function, parts)
        return

    def run(part: Part) -> Result:
        with serial_blas():  # some libraries keep a limit for each thread
            return function(part)

    with thread_pool(min(n_threads, len(parts))) as pool:
        yield from pool.map(run, parts)


def thread_pool(n_threads: int) -> ThreadPoolExecutor:
    """Return a pool of threads."""
    return ThreadPoolExecutor(n_threads)


def sum_threads(
    function: Callable[[Part], Floats], parts: Sequence[Part], n_threads: int
) -> Floats:
    """Add up the function's results in float64, in an order that the threads do not change."""
    results = map_threads(function, parts, n_threads)
    total = np.array(next(results), dtype=np.float64)
    for result in results:
        total += result
    return total
