"""What a solver returns, how many features it keeps, and how its result becomes scores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Protocol

import numpy as np

from cdmafs._alignment import Objective
from cdmafs._assay import Assay
from cdmafs._compute.workers import Algorithm
from cdmafs._core.arrays import unmask
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Budget, Floats, Indices, Mask, Sigma2

# The scores of the columns that take no part, by `Status`. The rest score from -0.5 to 1.5.
_BARRED_SCORES = np.array([0, 0, -0.5, -0.5, -1, -1.5, -2])
# The path's very peak comes too late, since even noise adds a little.
_ENOUGH = 0.98
# The path is followed this far beyond the included features.
_LONGEST_PATH = 500
# Each measurement is a pass over all pairs. So only the first columns are measured one by one, and
# later ones in runs that each make the selection this much longer.
_SINGLE_COLUMNS, _GROWTH = 16, 1.25


@dataclass(frozen=True)
class Options:
    """The settings of one view's solver."""

    algorithm: Algorithm
    assay: Assay
    sigma2: Sigma2 = "auto"
    penalty: float | None = None
    stopping: tuple[int, float] = 0, 0  # the optimiser's `max_iter` and `tol`


@dataclass(frozen=True)
class Selection:
    """One view's result."""

    order: Indices  # the chosen columns, best first
    gains: Floats  # what each of them added; they sum to the alignment
    merits: Floats  # of any scale; they order the columns that were not chosen
    alignment: float
    sigma2: float
    history: Floats
    converged: bool = True
    weights: Floats | None = None  # where they are not just 0 and 1
    penalty: float | None = None


class Solver(Protocol):
    """One view against its target, ready to be solved for any budget."""

    view: Prepared  # with each column's final status

    def count(self) -> tuple[int, Floats]:
        """Choose a budget, and return it with the share of the best value at each count."""

    def select(self, budget: int) -> Selection:
        """Choose `budget` of the candidates."""


@dataclass(frozen=True)
class Result:
    """A selection, with an entry for each of a view's columns."""

    selection: Selection
    count: int  # of the features to keep, which are those with the highest scores
    path: Floats | None  # if the count came from the data, the objective at each count
    scores: Floats
    weights: Floats
    gains: Floats

    def widened(self, is_fitted: Mask, status: Status | Indices) -> "Result":
        """Add entries for the columns that were set aside before the fit, with their status."""
        scores = np.full(len(is_fitted), _BARRED_SCORES[status])
        scores[is_fitted] = self.scores
        weights, gains = (unmask(values, is_fitted, 0.0) for values in (self.weights, self.gains))
        return replace(self, scores=scores, weights=weights, gains=gains)


def solve(solver: Solver, budget: Budget) -> Result:
    """Select, and score. If there are too few candidates, the scores fill up the count."""
    count, path = solver.count() if budget == "auto" else (budget, None)
    selection = solver.select(min(count, int(np.count_nonzero(solver.view.candidates))))
    return score(solver.view, selection, count, path)


def empty_result(view: Prepared) -> Result:
    """Return the result of a view that only helps."""
    nothing, merits = np.zeros(0), np.zeros(len(view.status))
    return score(view, Selection(nothing.astype(int), nothing, merits, 0.0, np.nan, np.zeros(1)), 0)


def score(view: Prepared, selection: Selection, count: int, path: Floats | None = None) -> Result:
    """Give every column of a view its score."""
    order, merits = selection.order, selection.merits / (np.abs(selection.merits).max() or 1)
    if selection.penalty is None:  # the paper's solver orders its choice by merit too
        merits[order] = np.linspace(1, -1, len(order))
    is_chosen, gains = indicator(order, len(merits)), np.zeros(len(merits))
    gains[order] = selection.gains
    scores = np.where(view.candidates, is_chosen + 0.499 * merits, _BARRED_SCORES[view.status])
    weights = is_chosen if selection.weights is None else selection.weights
    return Result(selection, count, path, scores, weights, gains)


def choose_count(path: Iterator[tuple[int, float]], n_included: int) -> tuple[int, Floats]:
    """Return the count, and the alignment of 1, 2, ... features as a share of the best."""
    alignments = np.array([value for _, value in islice(path, n_included + _LONGEST_PATH)])
    least = max(n_included, 1)
    best = alignments[least - 1 :].max()
    if best <= 0:
        return least, np.zeros(len(alignments))
    return least + int(np.argmax(alignments[least - 1 :] >= _ENOUGH * best)), alignments / best


def measure_gains(objective: Objective, order: Indices, width: int) -> Floats:
    """Return the rises along this order. The columns of one run share its rise equally."""
    sizes = list(range(min(len(order), _SINGLE_COLUMNS) + 1))
    while sizes[-1] < len(order):
        sizes.append(min(round(_GROWTH * sizes[-1]), len(order)))
    values = [objective.value(indicator(order[:size], width), order) for size in sizes[1:]]
    return np.diff(np.interp(np.arange(len(order) + 1), sizes, [0, *values]))


def indicator(columns: Indices, width: int) -> Floats:
    """Return weights of 1 on these columns and 0 on the rest."""
    return np.bincount(columns, minlength=width).astype(float)
