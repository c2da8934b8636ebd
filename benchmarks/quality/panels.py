"""Set `CDMAFS.panel` beside other ways to design a panel, in score and in time.

The rivals need the `rivals` extra. Spapros needs an environment of its own, with an older NumPy.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks.quality import panel_rivals
from benchmarks.quality.panel_score import (
    HELD_OUT_SETS,
    SIZES,
    TUNING_SETS,
    Designer,
    load_cells,
    panel_score,
)
from benchmarks.support.cache import Cache
from benchmarks.support.isolated import timed
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS
from cdmafs._core.types import Floats, Indices, Matrix

SEEDS = range(3)
SPAPROS_SETS, SPAPROS_SIZES = ["cite_bmmc", "kang_pbmc"], (30,)


def library(
    make: Callable[..., CDMAFS],
    views: list[Matrix],
    types: Indices,
    sizes: Sequence[int],
    *,
    uses_types: bool = False,
) -> list[Indices]:
    """Select from the first view. The others shape the graph, and keep one feature each."""
    budgets = [[size] + [1] * (len(views) - 1) for size in sizes]
    fits = make().fit_budgets(views, budgets, graph=types if uses_types else None)
    return [fit.selected_[0] for fit in fits]


def seeded_panels(*, uses_types: bool = False, **settings: object) -> list[Designer]:
    """Return a designer for each seed, that calls `CDMAFS.panel` with these settings."""
    makers = (partial(CDMAFS.panel, random_state=seed, **settings) for seed in SEEDS)
    return [partial(library, make, uses_types=uses_types) for make in makers]


# A method's score is the mean over its designers.
METHODS: dict[str, list[Designer]] = {
    "panel": seeded_panels(),
    "default": [partial(library, CDMAFS)],
    "variance": [panel_rivals.variance],
    "highly variable genes": [panel_rivals.variable_genes],
    "Hotspot": [panel_rivals.hotspot],
    "geneBasis": [panel_rivals.gene_basis],
    "panel, with labels": seeded_panels(uses_types=True),
    "t-test markers, with labels": [panel_rivals.t_test_markers],
    "Spapros, with labels": [panel_rivals.spapros],
}


def measure(method: str, name: str, sizes: Sequence[int]) -> list[float]:
    """Return the scores of all types by size, those of the rare types, and seconds per design."""
    seconds: list[float] = []

    def design(designer: Designer, *arguments: object) -> Sequence[Indices]:
        panels, taken = timed(designer, *arguments)
        seconds.append(taken)
        return panels

    with warnings.catch_warnings(action="ignore"):
        scores = [
            panel_score(*load_cells(name), partial(design, d), sizes) for d in METHODS[method]
        ]
    return [*np.mean(scores, axis=0).ravel(), float(np.median(seconds))]


def figures(cache: Cache, method: str, names: Sequence[str], sizes: Sequence[int]) -> Floats:
    """Return a row of `measure` for each set."""
    return np.array(
        [cache.get(f"{method},{n},{sizes}", partial(measure, method, n, sizes)) for n in names]
    )


def _joined(values: Floats) -> str:
    return " / ".join(f"{value:.1f}" for value in values)


def means(
    cache: Cache, methods: Sequence[str], tuning: Sequence[str], held_out: Sequence[str]
) -> Iterator[list[str]]:
    """Yield each method's means over all sets, and over the two groups apart."""
    for method in methods:
        rows = figures(cache, method, [*tuning, *held_out], SIZES)
        scores, rare = rows[:, : len(SIZES)], np.nanmean(rows[:, len(SIZES) : -1], axis=0)
        groups = scores, scores[: len(tuning)], scores[len(tuning) :]
        by_group = (_joined(group.mean(axis=0)) for group in groups)
        yield [method, *by_group, _joined(rare), f"{rows[:, -1].mean():.2f}"]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["means", "sets", "spapros"])
    cache, methods = Cache("panels", quick=options.quick), list(METHODS)[:-1]
    tuning, held_out = TUNING_SETS, HELD_OUT_SETS
    if options.quick:
        methods, tuning, held_out = ["default", "variance"], ["multiome_bmmc"], ["kang_pbmc"]
    if "means" in options.only:
        header = ["Method", "All sets", "Tuning sets", "Held-out sets", "Rare types", "Seconds"]
        print_table(f"Panel score at {SIZES}", header, means(cache, methods, tuning, held_out))
    if "sets" in options.only:
        names = [*tuning, *held_out]
        at_30 = np.transpose([figures(cache, method, names, SIZES)[:, 1] for method in methods])
        rows = ([n, *(f"{v:.1f}" for v in row)] for n, row in zip(names, at_30, strict=True))
        print_table("Panel score at 30 genes", ["Set", *methods], rows)
    if "spapros" in options.only and not options.quick and find_spec("spapros"):
        rows = (
            [m, *(_joined(row[[0, -1]]) for row in figures(cache, m, SPAPROS_SETS, SPAPROS_SIZES))]
            for m in ("panel", "panel, with labels", "Spapros, with labels")
        )
        print_table("Panel score at 30 genes / seconds", ["Method", *SPAPROS_SETS], rows)


if __name__ == "__main__":
    main()
