"""Time a panel of 100 genes beside the default, and measure its memory."""

import pickle
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed.inputs import cite_seq
from benchmarks.speed.stages import added_peak
from benchmarks.support.calls import best_time
from benchmarks.support.isolated import in_fresh_process
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS


def main() -> None:
    """Print the table."""
    n, rounds = (200, 1) if parse_options(__doc__).quick else (10_000, 3)
    views, selectors = cite_seq(n), {"default": CDMAFS([100, 5]), "panel": CDMAFS.panel([100, 5])}
    fits = [partial(selector.fit, views) for selector in selectors.values()]
    seconds = np.min([list(map(best_time, fits)) for _ in range(rounds)], axis=0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "views.pickle")
        path.write_bytes(pickle.dumps(views))
        rows = [
            [name, f"{taken:.2f}", f"{taken / seconds[0]:.2f}", f"{peak:.2f}"]
            for (name, selector), taken in zip(selectors.items(), seconds, strict=True)
            for peak in [in_fresh_process(added_peak, path, selector.get_params())]
        ]
    header = ["Selector", "Seconds", "Times the default", "GiB beyond the input"]
    print_table(f"{n:,} cells by {views[0].shape[1]:,} genes", header, rows)


if __name__ == "__main__":
    main()
