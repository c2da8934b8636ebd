"""The paper's way to d features: from s = 1, maximise alignment - penalty sum(s) on [0, 1]."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from cdmafs._alignment import Pairs, Unnormalized
from cdmafs._compute.packing import pack
from cdmafs._core.arrays import density, largest, store_by_density, to_dense, unmask
from cdmafs._core.graphs import subgraph
from cdmafs._core.records import Status
from cdmafs._core.types import Floats, Indices
from cdmafs._fuse.targets import LabelTarget, Target
from cdmafs._kernels.rows import center
from cdmafs._prepare.scaling import without_nuisance
from cdmafs._select.pqn import Solution, minimize
from cdmafs._select.screening import Redundancy, Screen
from cdmafs._select.selection import Options, Selection, indicator, measure_gains

# The search ends once the count of ones is this close to d, or a tenth of d if that is less.
_COUNT_TOLERANCE = 10
_MAX_SOLVES = 12
# Repacking the view is repaid once this share of its columns is left. Empirical.
_REPACK_SHARE = 0.6
# The kept columns of a sparse view give its rows very unequal lengths, and a narrow kernel would
# respond to those more than to what the rows say. Empirical.
_SPARSE_BANDWIDTH_FACTOR = 8
# The search runs in float32 from this many pairs times columns on, and from this density.
_ROUGH_WORK, _ROUGH_DENSITY = 2**29, 0.2
# Rows' squared lengths must be within this factor of sigma2, or the kernel is too near to 0 or 1.
_ROUGH_RANGE = 16


class PenaltySolver:
    """The unnormalised alignment with the sparse graph itself, over every pair and column."""

    def __init__(self, target: Target, at: int, options: Options) -> None:
        """Pack a view's candidates for the kernels. Without a penalty, one is searched for."""
        view, workers = target.views[at], options.algorithm.workers
        # The default's screen finds the count, and the columns that only tell batches apart.
        self._screen = cache(partial(Screen, target, at, options.algorithm))
        view = self._screen().view if view.has_nuisance else view
        values, samples = without_nuisance(view), view.rows
        values = store_by_density(values, values.dtype) if view.is_normalized else values
        if isinstance(target, LabelTarget) and not (is_known := target.labels[samples] >= 0).all():
            values, samples = values[is_known], samples[is_known]
        if view.is_included.any():  # this objective would not charge for repeating one
            centered = values if sparse.issparse(values) else center(values)
            all_pairs = Redundancy(centered, workers.n_threads)
            view = view.barring(all_pairs.copies_of(np.flatnonzero(view.is_included)), Status.COPY)
        self._values = values if view.candidates.all() else values[:, view.candidates]
        self._pair = partial(Pairs, target=subgraph(target.graph, samples), workers=workers)
        self._pairs = self._pair(pack(self._values))
        self.view, self._options = view, options

    def count(self) -> tuple[int, Floats]:
        """Choose a budget as the default does."""
        return self._screen().count()

    def select(self, budget: int) -> Selection:
        """Solve, and keep the largest weights."""
        candidates, width, options = self.view.candidates, self._values.shape[1], self._options
        sigma2 = self._bandwidth(budget) if options.sigma2 == "auto" else options.sigma2
        objective = Unnormalized(self._pairs, sigma2)
        is_included = self.view.is_included[candidates]
        rough = self._in_single_precision(sigma2) or objective
        at_ones = rough.value_and_slope(np.ones(width))
        limits = is_included * 1.0, options.stopping
        solve = partial(_solve_at, rough, *limits, (np.ones(width), *at_ones))
        if (penalty := options.penalty) is None:
            penalty, solution = _search(solve, at_ones[1], budget)
        else:
            solution = solve(penalty)
        if rough is not objective and solution.converged:
            last = _solve_at(objective, *limits, (solution.x,), penalty)
            solution = replace(last, history=solution.history[:-1] + last.history)
        slope = -solution.gradient  # which orders equal weights as their slopes do, unless at 0
        if rough is objective or np.count_nonzero(solution.x) < budget:
            _, slope = objective.value_and_slope(solution.x**2)
        chosen = largest(np.where(is_included, 2, solution.x), budget, slope)
        alignment, slope = objective.value_and_slope(indicator(chosen, width))
        order = chosen[largest(slope[chosen], budget)]
        gains, order = measure_gains(rough, order, width), np.flatnonzero(candidates)[order]
        merits, weights = (unmask(values, candidates, 0.0) for values in (slope, solution.x))
        solved = -np.array(solution.history), solution.converged
        return Selection(order, gains, merits, alignment, sigma2, *solved, weights, penalty)

    def _in_single_precision(self, sigma2: float) -> Unnormalized | None:
        """Return the objective in float32, for a large dense view whose kernel keeps its digits."""
        X = self._values
        n, width = X.shape
        if X.dtype == np.float32 or n * n * width < _ROUGH_WORK or density(X) < _ROUGH_DENSITY:
            return None
        X = center(to_dense(X))
        X /= np.sqrt(sigma2)
        lengths = np.einsum("ij,ij->i", X, X)
        is_safe = np.median(lengths) > 1 / _ROUGH_RANGE and lengths.max() < _ROUGH_RANGE
        if not (is_safe and 1e-9 < self._pairs.graph_norm < 1e9):
            return None
        return Unnormalized(self._pair(pack(X.astype(np.float32))), 1.0)

    def _bandwidth(self, budget: int) -> float:
        """Return a multiple of the mean squared distance in the most relevant columns."""
        # The slope at zero is proportional to a column's alignment under a linear kernel.
        _, relevance = Unnormalized(self._pairs, 2).value_and_slope(np.zeros(self._values.shape[1]))
        variances = to_dense(self._values[:, largest(relevance, budget)]).var(axis=0, dtype=float)
        factor = _SPARSE_BANDWIDTH_FACTOR if sparse.issparse(self._values) else 1
        return factor * float(2 * variances.sum()) or 1.0


def _solve_at(
    objective: Unnormalized, lowest: Floats, stopping: tuple, start: tuple, penalty: float
) -> Solution:
    """Solve for one penalty, with no entry under `lowest`, which is 1 for an included one.

    `start` holds s, and may hold its value and slope, which do not depend on the penalty.
    """
    width, (first, *at_start) = len(lowest), start
    columns: Indices | None = None

    def loss(s: Floats) -> tuple[float, Floats]:
        nonlocal columns, at_start
        # At s = 0 the gradient is the penalty whatever the data, so the kernels can skip it.
        active = np.flatnonzero(s)
        if columns is not None and np.count_nonzero(s[columns]) < len(active):
            columns = np.union1d(columns, active)
        if 0 < len(active) < _REPACK_SHARE * (width if columns is None else len(columns)):
            columns = active
        value, slope = at_start or objective.value_and_slope(s * s, columns)
        at_start = []
        return penalty * s.sum() - value, penalty - 2 * s * slope

    return minimize(loss, first, lambda s: np.clip(s, lowest, 1), *stopping)


def _search(
    solve: Callable[[float], Solution], slopes: Floats, budget: int
) -> tuple[float, Solution]:
    """Find the penalty that leaves closest to d entries of s at 1, given the slopes at s = 1.

    The count falls with the penalty only roughly, and may never reach the budget, so the search
    is bounded and keeps its best result.
    """
    slopes = np.sort(slopes)[::-1]
    # An entry stays at 1 while twice its slope exceeds the penalty.
    penalty = max(2 * float(slopes[budget - 1]), 0.0)
    tolerance = min(_COUNT_TOLERANCE, budget // 10)
    solved: dict[float, Solution] = {}
    counts: dict[float, int] = {}
    while penalty not in solved and len(solved) < _MAX_SOLVES:
        solved[penalty] = solve(penalty)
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
