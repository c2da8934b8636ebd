"""The paper's way to d features: from s = 1, maximise alignment - penalty sum(s) on [0, 1]."""

import math

import numpy as np

from cdmafs._align.objective import Unnormalized
from cdmafs._core.records import SolveSettings
from cdmafs._core.types import Floats, Indices, Mask
from cdmafs._select.pqn import Solution, minimize

# The search ends once the count of ones is this close to d, or a tenth of d if that is less.
_COUNT_TOLERANCE = 10
_MAX_SOLVES = 12
# Repacking the view is repaid once this share of its columns is left. Empirical.
_REPACK_SHARE = 0.6


def solve_at(
    objective: Unnormalized, is_included: Mask, penalty: float, settings: SolveSettings
) -> Solution:
    """Solve for one penalty, with the included entries held at 1."""
    width, lowest = len(is_included), is_included.astype(float)
    columns: Indices | None = None

    def loss(s: Floats) -> tuple[float, Floats]:
        nonlocal columns
        # At s = 0 the gradient is the penalty whatever the data, so the kernels can skip it.
        active = np.flatnonzero(s)
        if columns is not None and np.count_nonzero(s[columns]) < len(active):
            columns = np.union1d(columns, active)
        if 0 < len(active) < _REPACK_SHARE * (width if columns is None else len(columns)):
            columns = active
        value, slope = objective.value_and_slope(s * s, columns)
        return penalty * s.sum() - value, penalty - 2 * s * slope

    def project(s: Floats) -> Floats:
        return np.clip(s, lowest, 1)

    return minimize(loss, np.ones(width), project, max_iter=settings.max_iter, tol=settings.tol)


def search_penalty(
    objective: Unnormalized, is_included: Mask, budget: int, settings: SolveSettings
) -> tuple[float, Solution]:
    """Find the penalty that leaves closest to `budget` entries of s at 1.

    The count falls with the penalty only roughly, and may never reach the budget, so the search
    is bounded and keeps its best result.
    """
    slopes = np.sort(objective.value_and_slope(np.ones(len(is_included)))[1])[::-1]
    # An entry stays at 1 while twice its slope exceeds the penalty.
    penalty = max(2 * float(slopes[budget - 1]), 0.0)
    tolerance = min(_COUNT_TOLERANCE, budget // 10)
    solved: dict[float, Solution] = {}
    counts: dict[float, int] = {}
    while penalty not in solved and len(solved) < _MAX_SOLVES:
        solved[penalty] = solve_at(objective, is_included, penalty, settings)
        counts[penalty] = int(np.count_nonzero(solved[penalty].x == 1))
        if abs(counts[penalty] - budget) <= tolerance:
            break
        penalty = _next_penalty(counts, budget, float(np.abs(slopes).mean()))
    best = min(counts, key=lambda tried: abs(counts[tried] - budget))
    return best, solved[best]


def _next_penalty(counts: dict[float, int], budget: int, typical_slope: float) -> float:
    low = max((penalty for penalty in counts if counts[penalty] > budget), default=None)
    high = min((penalty for penalty in counts if counts[penalty] < budget), default=math.inf)
    if low is None:
        # After two shortfalls, try no penalty at all: if that falls short too, nothing can do.
        return high / 3 if len(counts) < 2 else 0.0
    if high == math.inf:
        return 3 * low or typical_slope
    share = math.log(counts[low] / budget) / math.log(counts[low] / max(counts[high], 0.5))
    share = min(max(share, 0.15), 0.85)
    return low * (high / low) ** share if low > 0 else high * share
