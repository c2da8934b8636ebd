"""The direct way to d features: maximise alignment over 0 <= w <= 1 with sum(w) = d, and round."""

from dataclasses import dataclass

import numpy as np

from cdmafs._align.objective import Objective, Unnormalized
from cdmafs._core.arrays import indicator, largest
from cdmafs._core.types import Floats, Indices, Mask
from cdmafs._select.forward import Redundancy, forward_path, select_forward
from cdmafs._select.pqn import Solution, Stopping, minimize

_MAX_ROUNDS = 30
# The bar of `eligible`, as a share of the d-th best column's. Spelled-out settings select by it, so
# it must not follow the bar of the default's screen.
_LEAST_SHARE = 0.25


@dataclass(frozen=True)
class Task:
    """Choose `budget` columns under an objective, which sees all of them."""

    objective: Objective
    budget: int
    is_included: Mask
    relevance: Floats  # each column's alignment under a linear kernel
    redundancy: Redundancy
    stopping: Stopping

    def eligible(self, weights: Floats) -> Mask:
        """Bar the columns whose slope, per unit of variance, is far below the d-th best.

        The graph is built from the noise columns too, so each of them aligns with it a little.
        Charged for redundancy, a good column can be worth less than that.
        """
        unnormalized = Unnormalized(self.objective.pairs, self.objective.sigma2)
        scatter = self.redundancy.scatter
        shares = unnormalized.value_and_slope(weights)[1] / np.where(scatter > 0, scatter, np.inf)
        bar = np.partition(shares, -self.budget)[-self.budget]
        return shares >= (_LEAST_SHARE * bar if bar > 0 else -np.inf)

    def best_of(self, *selections: Indices) -> Indices:
        """Return the selection that aligns best."""
        width = len(self.relevance)
        return max(selections, key=lambda columns: self.objective.value(indicator(columns, width)))


def jump_and_relax(task: Task) -> tuple[Indices, Solution, None]:
    """Pick the d largest slopes, repeat until the objective stops improving, and refine by PQN."""
    objective, budget, is_included = task.objective, task.budget, task.is_included
    best, width = -np.inf, len(is_included)
    start: Floats = np.ones(width)
    _, slope = objective.value_and_slope(start)
    for _ in range(_MAX_ROUNDS):
        corner = indicator(largest(is_included * 1, budget, slope), width)
        value, slope = objective.value_and_slope(corner)
        if value <= best:
            break
        best, start = value, corner
    relaxed = relax(objective, start, budget, is_included, task.stopping)
    rounded = largest(relaxed.x + is_included, budget, -relaxed.gradient)
    return task.best_of(np.flatnonzero(start), rounded), relaxed, None


def relax_and_round(task: Task) -> tuple[Indices, Solution, None]:
    """Relax from equal weights, and keep the best of three ways to reach d features.

    The relaxed weights stay fractional, and spread over columns that can stand in for each other.
    Keeping the heaviest ignores that. Forward selection does not: once it imitates the relaxed
    kernel, and once the graph itself.
    """
    budget, is_included, width = task.budget, task.is_included, len(task.relevance)
    # A column that helps only non-linearly has no slope at zero, so every column starts above it.
    start = np.full(width, budget / width)
    relaxed = relax(task.objective, start, budget, is_included, task.stopping)
    barred = np.where(task.eligible(relaxed.x) | is_included, 0, -np.inf)
    heaviest = largest(relaxed.x + is_included + barred, min(2 * budget, width), -relaxed.gradient)
    forward = (
        select_forward(forward_path(relevance + barred, task.redundancy, is_included), budget)
        for relevance in (task.relevance, task.redundancy.times(heaviest, relaxed.x[heaviest]))
    )
    return task.best_of(*forward, heaviest[:budget]), relaxed, None


def project_on_budget(point: Floats, budget: int) -> Floats:
    """Return the nearest w with 0 <= w <= 1 and sum(w) = budget: the point shifted, and clipped."""
    # The shift lies within 1 of the budget-th largest entry, so only entries that near matter.
    point = point - np.partition(point, -budget)[-budget]
    near = point[point > -1]
    low, high, shift = -1.0, 1.0, -0.5
    # The sum is piecewise linear in the shift, so Newton's steps end exactly, and soon.
    while high - low > 1e-15:
        clipped = np.minimum(np.maximum(near - shift, 0), 1)
        excess = float(clipped.sum()) - budget
        if abs(excess) <= 1e-13 * budget:
            break
        low, high = (shift, high) if excess > 0 else (low, shift)
        n_free = int(np.count_nonzero(clipped * (1 - clipped)))
        shift += excess / max(n_free, 1)
        if n_free == 0 or not low < shift < high:
            shift = (low + high) / 2
    return np.clip(point - shift, 0, 1)


def relax(
    objective: Objective, start: Floats, budget: int, is_included: Mask, stopping: Stopping
) -> Solution:
    """Maximise the objective over fractional weights that sum to the budget, by PQN."""
    left = budget - int(np.count_nonzero(is_included))

    def project(weights: Floats) -> Floats:
        if left == budget:
            return project_on_budget(weights, budget)
        projected = is_included.astype(float)
        if left > 0:
            projected[~is_included] = project_on_budget(weights[~is_included], left)
        return projected

    def loss(weights: Floats) -> tuple[float, Floats]:
        value, slope = objective.value_and_slope(weights)
        return -value, -slope

    return minimize(loss, start, project, **stopping)
