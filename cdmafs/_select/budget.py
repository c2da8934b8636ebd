"""The direct way to d features: maximise alignment over 0 <= w <= 1 with sum(w) = d, and round."""

import numpy as np

from cdmafs._align.objective import Unnormalized
from cdmafs._core.arrays import indicator, largest
from cdmafs._core.records import SolveSettings
from cdmafs._core.types import Floats, Indices, Mask
from cdmafs._select.forward import Redundancy, select_forward
from cdmafs._select.pqn import Solution, minimize

_MAX_ROUNDS = 30
# The bar of `eligible`, as a share of the d-th best column's closeness to the graph. Spelled-out
# settings select by it, so it must not follow the bar of the default's screen.
_LEAST_CLOSENESS = 0.25


def solve_unnormalized(
    objective: Unnormalized, is_included: Mask, budget: int, settings: SolveSettings
) -> tuple[Indices, Solution]:
    """Pick the d largest derivatives, and repeat until the objective stops improving.

    PQN then refines that selection.
    """
    best, width = -np.inf, len(is_included)
    start: Floats = np.ones(width)
    _, slope = objective.value_and_slope(start)
    for _ in range(_MAX_ROUNDS):
        corner = indicator(largest(is_included * 1, budget, slope), width)
        value, slope = objective.value_and_slope(corner)
        if value <= best:
            break
        best, start = value, corner
    relaxed = relax(objective, start, budget, is_included, settings)
    rounded = largest(relaxed.x + is_included, budget, -relaxed.gradient)
    return _best_of(objective, width, [np.flatnonzero(start), rounded]), relaxed


def solve_normalized(
    objective: Unnormalized,
    relevance: Floats,
    redundancy: Redundancy,
    is_included: Mask,
    budget: int,
    settings: SolveSettings,
) -> tuple[Indices, Solution]:
    """Relax from equal weights, and keep the best of three ways to reach d features.

    The relaxed weights stay fractional, and spread over columns that can stand in for each other.
    Keeping the heaviest ignores that. Forward selection does not: once it imitates the relaxed
    kernel, and once the graph itself.
    """
    width = len(relevance)
    # A column that helps only non-linearly has no slope at zero, so every column starts above it.
    relaxed = relax(objective, np.full(width, budget / width), budget, is_included, settings)
    is_allowed = eligible(objective, relaxed.x, redundancy.scatter, budget) | is_included
    barred = np.where(is_allowed, 0, -np.inf)
    heaviest = largest(relaxed.x + is_included + barred, min(2 * budget, width), -relaxed.gradient)
    imitated = redundancy.times(heaviest, relaxed.x[heaviest])
    selections = [
        select_forward(relevance + barred, redundancy, budget, None, is_included),
        select_forward(imitated + barred, redundancy, budget, None, is_included),
        heaviest[:budget],
    ]
    return _best_of(objective, width, selections), relaxed


def eligible(objective: Unnormalized, weights: Floats, scatter: Floats, budget: int) -> Mask:
    """Bar the columns that follow the graph far less closely than the d-th best does.

    The graph is built from the noise columns too, so each of them aligns with it a little. Charged
    for redundancy, a good column can be worth less than that.
    """
    _, slope = Unnormalized.value_and_slope(objective, weights)
    closeness = slope / np.where(scatter > 0, scatter, np.inf)
    bar = np.partition(closeness, -budget)[-budget]
    return closeness >= (_LEAST_CLOSENESS * bar if bar > 0 else -np.inf)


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
    objective: Unnormalized, start: Floats, budget: int, is_included: Mask, settings: SolveSettings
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

    return minimize(loss, start, project, max_iter=settings.max_iter, tol=settings.tol)


def _best_of(objective: Unnormalized, width: int, selections: list[Indices]) -> Indices:
    return max(selections, key=lambda columns: objective.value(indicator(columns, width)))
