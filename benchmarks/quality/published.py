"""Set `CDMAFS.panel` beside published tools, in panel score at 30 genes and in time.

A tool is left out unless its package is installed or its panels are saved. See ../README.md.
"""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.quality import panel_rivals
from benchmarks.quality.panel_score import HELD_OUT_SETS, Designer, load_cells, panel_score
from benchmarks.quality.panel_tools import TOOLS, Tool
from benchmarks.quality.panels import seeded_panels
from benchmarks.support.report import parse_options, print_table
from cdmafs._core.types import Indices, Matrix

SIZE = 30


def from_genes_alone(
    designer: Designer, views: list[Matrix], types: Indices, sizes: Sequence[int]
) -> Sequence[Indices]:
    """Design without the other views, which no rival sees."""
    return designer(views[:1], types, sizes)


METHODS: dict[str, list[Designer]] = {
    "panel": seeded_panels(n_threads=1),
    "panel, from the genes alone": [
        partial(from_genes_alone, designer) for designer in seeded_panels(n_threads=1)
    ],
    "variance": [panel_rivals.variance],
    "panel, with labels": seeded_panels(uses_types=True, n_threads=1),
    "t-test markers, with labels": [panel_rivals.t_test_markers],
    **{name: [tool] for name, tool in TOOLS.items()},
}


def measure(designers: Sequence[Designer], name: str) -> tuple[float, float]:
    """Return the designers' mean score on a set, and the mean CPU seconds of one design."""
    seconds: list[float] = []

    def design(designer: Designer, *arguments: object) -> Sequence[Indices]:
        start = time.process_time()
        panels = designer(*arguments)
        is_saved = isinstance(designer, Tool)
        seconds.append(designer.cpu_seconds if is_saved else time.process_time() - start)
        return panels

    cells = load_cells(name)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        scores = [panel_score(*cells, partial(design, d), [SIZE])[0, 0] for d in designers]
    return float(np.mean(scores)), float(np.mean(seconds))


def rows(methods: Sequence[str], names: Sequence[str]) -> Iterator[list[str]]:
    """Yield each method's figures on each set, and their means."""
    for method in methods:
        try:
            figures = [measure(METHODS[method], name) for name in names]
        except ModuleNotFoundError as error:
            print(f"{method} is left out. {error}.", file=sys.stderr)
            continue
        figures.append(np.mean(figures, axis=0))
        yield [method, *(f"{score:.1f} / {seconds:.2f}" for score, seconds in figures)]


def main() -> None:
    """Print the table."""
    methods, names = list(METHODS), HELD_OUT_SETS
    if parse_options(__doc__).quick:
        methods, names = ["panel, from the genes alone", "variance"], ["cite_bmmc"]
    title = f"Panel score at {SIZE} genes / CPU seconds"
    print_table(title, ["Method", *names, "Mean"], rows(methods, names))


if __name__ == "__main__":
    main()
