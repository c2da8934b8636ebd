"""Time contenders with pytest-benchmark, and print their ratios after the run."""

import time
import tracemalloc
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import pytest

from benchmarks.support.isolated import timed
from benchmarks.support.report import print_table

_SECONDS_EACH = 2.0
_LONG_SECONDS = 8.0
_TIMINGS: dict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
_FACTS: list[tuple[str, str]] = []


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add --quick."""
    parser.addoption("--quick", action="store_true", help="only check that the benchmarks run")


@pytest.fixture
def quick(request: pytest.FixtureRequest) -> bool:
    """Tell whether to use a few samples and one round."""
    return bool(request.config.getoption("--quick"))


@pytest.fixture
def race(benchmark: Any, quick: bool) -> Callable[..., Any]:
    """Time one contender at a piece of work, and return its result. "cdmafs" is the yardstick."""

    def run(work: str | list[str], contender: str, call: Callable[[], Any]) -> Any:
        works = [work] if isinstance(work, str) else work
        # Threads that the last contender left spinning would slow this one.
        time.sleep(0 if quick else 0.3)
        benchmark.group = works[0]
        tracemalloc.start()
        result, seconds = timed(call)
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        # A long call is a few large array operations, on which tracing costs next to nothing.
        if seconds < _LONG_SECONDS:
            rounds = 1 if quick else max(2, int(_SECONDS_EACH / seconds))
            result = benchmark.pedantic(call, rounds=rounds)
            seconds = benchmark.stats.stats.min if benchmark.stats else seconds
        for name in works:
            _TIMINGS[name][contender] = seconds, peak
        return result

    return run


@pytest.fixture
def note() -> Callable[[str, str], None]:
    """Add a figure that is not a time to the report."""
    return lambda name, value: _FACTS.append((name, value))


def pytest_terminal_summary() -> None:
    """Print each rival's best time over ours, and the most that each allocated through Python."""
    rows = []
    for work, timings in _TIMINGS.items():
        ours, our_peak = timings.pop("cdmafs", (float("nan"),) * 2)
        for rival, (theirs, peak) in timings.items():
            times = f"{1000 * ours:,.1f}", f"{1000 * theirs:,.1f}", f"{theirs / ours:.2f}"
            rows.append([work, rival, *times, f"{our_peak:,.0f} / {peak:,.0f}"])
    header = ["Work", "Beside", "Ours, ms", "Theirs, ms", "Ratio", "Peak MiB, ours / theirs"]
    print_table("Speed", header, rows)
    print_table("Other figures", ["What", "Measured"], _FACTS)
