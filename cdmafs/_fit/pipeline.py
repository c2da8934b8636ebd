"""The method from end to end: prepare, find neighbours, fuse, select."""

import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

from cdmafs._compute.algorithm import Algorithm
from cdmafs._compute.workers import Progress
from cdmafs._core.graphs import renumber
from cdmafs._core.records import Study
from cdmafs._core.types import Budget
from cdmafs._fit.stages import Stages
from cdmafs._fuse.targets import Target
from cdmafs._select.selection import Result, solve
from cdmafs._system.pools import serial_blas


@dataclass(frozen=True)
class Outcome:
    """What a fit found."""

    target: Target
    n_neighbors: int | None  # the most that any view took
    results: Sequence[Sequence[Result]]  # for each row of budgets, one from each view


def run(
    study: Study,
    stages: Stages,
    algorithm: Algorithm,
    budgets: Sequence[Sequence[Budget]],
    *,
    verbose: bool = False,
) -> Outcome:
    """Build the fused graph once, and select from each view for each row of `budgets`."""
    n_steps = len(stages.prepare) + len(stages.neighbors) + 1 + len(stages.select)
    views, walks, counts, results = [], [], [], []
    with serial_blas(), closing(algorithm.workers), Progress(n_steps, verbose=verbose) as progress:
        for prepare, given in zip(stages.prepare, study.views, strict=True):
            with progress.stage(f"Preparing view {given.name!r}"):
                views.append(prepare(given, algorithm))
            if verbose and views[-1].kind:
                progress.write(f"View {given.name!r} holds {views[-1].description}.", sys.stderr)

        for find_neighbors, view in zip(stages.neighbors, views, strict=False):
            with progress.stage(f"Neighbours in view {view.name!r}"):
                walk, count = find_neighbors(view, algorithm)
                walks.append(renumber(walk, view.rows, study.n_samples))
                counts.append(count)

        with progress.stage("Diffusing"):
            target = stages.fuse(views, walks, algorithm)
            if stages.prepare[0].pca:
                target.warn_if_arbitrary()

        for number, solver in enumerate(stages.select):
            with progress.stage(f"Aligning view {views[number].name!r}"):
                problem = solver(target, number, algorithm)
                results.append([solve(problem, row[number]) for row in budgets])
                del problem  # frees its copies of the view before the next one's are made
    return Outcome(target, max(counts, default=None), list(zip(*results, strict=True)))
