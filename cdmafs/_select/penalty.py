"""The paper's way to d features: from s = 1, maximise alignment - penalty sum(s) on [0, 1]."""

import math
from dataclasses import dataclass

import numpy as np

from cdmafs._core.arrays import largest
from cdmafs._core.types import Floats, Indices
from cdmafs._select.budget import Task
from cdmafs._select.pqn import Solution, minimize

# The search ends once the count of ones is this close to d, or a tenth of d if that is less.
_COUNT_TOLERANCE = 10
_MAX_SOLVES = 12
# Repacking the view is repaid once this share of its columns is left. Empirical.
_REPACK_SHARE = 0.6


@dataclass(frozen=True)
class Penalty:
    """Solve at a penalty, and keep the d largest weights."""

    penalty: float | None  # None searches for it
    # The normalised objective lowers redundant markers' weights, and leaves noise where it is.
    bars_noise: bool

    def __call__(self, task: Task) -> tuple[Indices, Solution, float]:
        """Return the chosen columns, where the solve ended, and its penalty."""
        given = self.penalty
        penalty, solution = _search(task) if given is None else (given, _solve_at(task, given))
        s = solution.x
        merits = np.where(task.eligible(s**2), s, -1) if self.bars_noise else s
        merits = np.where(task.is_included, 2, merits)
        _, slope = task.objective.value_and_slope(s**2)
        return largest(merits, task.budget, slope), solution, penalty


def _solve_at(task: Task, penalty: float) -> Solution:
    """Solve for one penalty, with the included entries held at 1."""
    width, lowest = len(task.is_included), task.is_included.astype(float)
    columns: Indices | None = None

    def loss(s: Floats) -> tuple[float, Floats]:
        nonlocal columns
        # At s = 0 the gradient is the penalty whatever the data, so the kernels can skip it.
        active = np.flatnonzero(s)
        if columns is not None and np.count_nonzero(s[columns]) < len(active):
            columns = np.union1d(columns, active)
        if 0 < len(active) < _REPACK_SHARE * (width if columns is None else len(columns)):
            columns = active
        value, slope = task.objective.value_and_slope(s * s, columns)
        return penalty * s.sum() - value, penalty - 2 * s * slope

    def project(s: Floats) -> Floats:
        return np.clip(s, lowest, 1)

    return minimize(loss, np.ones(width), project, **task.stopping)


def _search(task: Task) -> tuple[float, Solution]:
    """Find the penalty that leaves closest to d entries of s at 1.

    The count falls with the penalty only roughly, and may never reach the budget, so the search
    is bounded and keeps its best result.
    """
    budget, ones = task.budget, np.ones(len(task.is_included))
    slopes = np.sort(task.objective.value_and_slope(ones)[1])[::-1]
    # An entry stays at 1 while twice its slope exceeds the penalty.
    penalty = max(2 * float(slopes[budget - 1]), 0.0)
    tolerance = min(_COUNT_TOLERANCE, budget // 10)
    solved: dict[float, Solution] = {}
    counts: dict[float, int] = {}
    while penalty not in solved and len(solved) < _MAX_SOLVES:
        solved[penalty] = _solve_at(task, penalty)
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
