"""Time fits on all threads and on one, on a quiet machine and beside a busy process."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from benchmarks.speed.inputs import cite_seq
from benchmarks.support.datasets import load
from benchmarks.support.isolated import timed
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS


@contextmanager
def busy_process() -> Iterator[None]:
    """Keep one core busy."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def ratio(first: Callable[[], float], second: Callable[[], float], turns: int) -> str:
    """Time two calls in turns. Being held up is the point, so means are compared, not the best."""
    ours, theirs = np.mean([(first(), second()) for _ in range(turns + 1)][1:], axis=0)
    return f"{ours / theirs:.2f} ({ours:.2f} s / {theirs:.2f} s)"


def time_fit(make: Callable[..., CDMAFS], views: Any, n_threads: int | None) -> float:
    """Time one fit."""
    return timed(make(n_threads=n_threads).fit, views)[1]


def main() -> None:
    """Print the table."""
    quick = parse_options(__doc__).quick
    text, turns = load("bbcsport_counts")[0], 1 if quick else 20
    fits = {"`CDMAFS.paper(300)`, BBC Sport": (partial(CDMAFS.paper, 300), text)}
    if not quick:
        fits["Default, BBC Sport"] = CDMAFS, text
        fits["Default, 3,000 cells"] = CDMAFS, cite_seq(3000)

    def rows() -> Iterator[list[str]]:
        for name, fit in fits.items():
            row = [name]
            for company in nullcontext, busy_process:
                with company():
                    row.append(ratio(*(partial(time_fit, *fit, n) for n in (None, 1)), turns))
            yield row

    print_table(
        "All threads' time over one thread's", ["Fit", "Quiet", "Beside a busy process"], rows()
    )


if __name__ == "__main__":
    main()
