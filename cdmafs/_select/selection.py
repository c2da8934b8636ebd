"""What a solver takes and returns, and how its result becomes scores."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cdmafs._compute.algorithm import Algorithm
from cdmafs._core.arrays import indicator, unmask
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Budget, Floats, Indices
from cdmafs._fuse.targets import Target

# The scores of the columns that take no part, by `Status`. The rest score from -0.5 to 1.5.
_BARRED_SCORES = np.array([0, 0, -0.5, -0.5, -1, -2])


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
    is_scored_by_merit: bool = False  # whether the chosen ones too score by merit, not by place


class Problem(Protocol):
    """One view against its target, ready to be solved for any budget."""

    view: Prepared  # with each column's final status

    def count(self) -> tuple[int, Floats]:
        """Choose a budget, and return it with the share of the best value at each count."""

    def select(self, budget: int) -> Selection:
        """Choose `budget` of the candidates."""


class Solver(Protocol):
    """The last stage: an objective, and a way to reach d features under it."""

    @property
    def needs_pca(self) -> bool:
        """Tell whether the views' principal components are read."""

    def __call__(self, target: Target, view: int, algorithm: Algorithm) -> Problem:
        """Do the work that all budgets share."""


@dataclass(frozen=True)
class Result:
    """A selection, with an entry for each of a view's columns."""

    selection: Selection
    count: int  # of the features to keep, which are those with the highest scores
    path: Floats | None  # if the count came from the data, the objective at each count
    scores: Floats
    weights: Floats
    gains: Floats

    def widened(self, status: Indices) -> "Result":
        """Add entries for the columns that were set aside before the fit, with this status."""
        scores, is_fitted = _BARRED_SCORES[status], status == Status.CANDIDATE
        scores[is_fitted] = self.scores
        weights, gains = (unmask(values, is_fitted, 0.0) for values in (self.weights, self.gains))
        return replace(self, scores=scores, weights=weights, gains=gains)


def solve(problem: Problem, budget: Budget) -> Result:
    """Select, and score. If there are too few candidates, the scores fill up the count."""
    count, path = problem.count() if budget == "auto" else (budget, None)
    view = problem.view
    selection = problem.select(min(count, int(np.count_nonzero(view.candidates))))
    order, merits = selection.order, selection.merits / (np.abs(selection.merits).max() or 1)
    if not selection.is_scored_by_merit:
        merits[order] = np.linspace(1, -1, len(order))
    is_chosen, gains = indicator(order, len(merits)), np.zeros(len(merits))
    gains[order] = selection.gains
    scores = np.where(view.candidates, is_chosen + 0.499 * merits, _BARRED_SCORES[view.status])
    weights = is_chosen if selection.weights is None else selection.weights
    return Result(selection, count, path, scores, weights, gains)
