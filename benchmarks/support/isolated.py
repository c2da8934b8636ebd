"""Time a call, or run it in a fresh process to see the most memory that it holds."""

import multiprocessing
import time
import timeit
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_gib() -> float:
    """Return the largest resident size of this process so far. Linux only."""
    words = Path("/proc/self/status").read_text().split()
    return int(words[words.index("VmHWM:") + 1]) / 2**20


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Return `function(*args)`, and the seconds that it took."""
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def best_time(call: Callable[[], object], repeats: int = 1) -> float:
    """Return the least seconds that a call takes, once threads that were left spinning are idle."""
    time.sleep(0.2)
    return min(timeit.repeat(call, number=1, repeat=repeats))


def in_turns(calls: Sequence[Callable[[], object]], turns: int) -> list[float]:
    """Return each call's best time. They take turns, since the machine's speed drifts."""
    times = [list(map(best_time, calls)) for _ in range(turns)]
    return list(map(min, zip(*times, strict=True)))
