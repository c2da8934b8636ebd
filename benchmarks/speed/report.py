"""Time the report beside one fit, and measure its size."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed.inputs import cite_seq
from benchmarks.support.isolated import best_time
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS, report


def main() -> None:
    """Print the table. The report's time includes a fit."""
    n, rounds = (200, 1) if parse_options(__doc__).quick else (10_000, 2)
    views, rows = cite_seq(n), []
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        for name, make in {"default": CDMAFS, "panel": CDMAFS.panel}.items():
            calls = partial(make([100, 5]).fit, views), partial(report, make([100, 5]), views, path)
            fit, page = np.min([list(map(best_time, calls)) for _ in range(rounds)], axis=0)
            rows.append(
                [name, *(f"{x:.1f}" for x in (fit, page, page / fit, path.stat().st_size / 1e6))]
            )
    header = ["Selector", "Seconds, fit", "Seconds, report", "Times a fit", "MB"]
    print_table(f"{n:,} cells by {views[0].shape[1]:,} genes", header, rows)


if __name__ == "__main__":
    main()
