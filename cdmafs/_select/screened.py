"""The default way to d features: screen, select forward, and then relax under the RBF kernel."""

from itertools import islice
from typing import Any

import numpy as np

from cdmafs._alignment import Normalized, Objective, Pairs
from cdmafs._compute.packing import pack
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import density, largest, take_rows, to_dense
from cdmafs._core.types import Floats, Indices, Mask
from cdmafs._fuse.targets import Target
from cdmafs._select.pqn import Solution, minimize
from cdmafs._select.screening import Screen, forward_path, quadratic_shares
from cdmafs._select.selection import Options, Selection, measure_gains

# The relaxation sees the forward selection, and of two kinds of rival at least this many each.
_LEAST_RIVALS = 16
# So many rows of a large view show which columns gain from being squared, and so many are paired.
_SQUARED_ROWS, _PAIRED_ROWS, _TRIAL_ROWS = 1024, 1536, 384
# The relaxation's result stands if it aligns this much better. Less comes from fitting noise.
_LEAST_GAIN = 1.05


class ScreenedSolver:
    """The normalised alignment with a thin target. Only the screen reads the whole view."""

    def __init__(self, target: Target, at: int, options: Options) -> None:
        self._screen = screen = Screen(target, at, options.algorithm)
        self._options, self._workers = options, options.algorithm.workers
        self.view, self.count = screen.view, screen.count
        few = slice(_SQUARED_ROWS if screen.is_sampled else None)
        X = take_rows(screen.X, screen.rows[few])
        quadratic = quadratic_shares(X, screen.factors[few], self._workers.n_threads)
        quadratic *= len(self.view.rows) / X.shape[0]  # since the factors are those of all rows
        self._gain_if_squared = quadratic - screen.explained_share

    def select(self, budget: int) -> Selection:
        """Choose `budget` of the candidates."""
        working = self._screen.working_set(budget)
        places, linear_path = zip(*islice(self._screen.path(working), budget), strict=True)
        order = working[list(places)]

        columns, n = self._with_rivals(order, working), len(self._screen.rows)
        rows = np.arange(n)[: _PAIRED_ROWS if self._screen.is_sampled else n]
        stages = [objective := self._objective(columns, order, rows, self._workers)]
        alignment = objective.value(np.isin(columns, order) * 1.0)
        # The columns share it by the rises of their path under a linear kernel.
        rises = np.diff(linear_path, prepend=0) if linear_path[-1] > 0 else np.ones(len(order))
        gains = alignment * rises / rises.sum()
        history, converged = np.cumsum(np.append(0, gains)), True
        if n // _TRIAL_ROWS > 1:
            # Most relaxations lose, and show it on a few of the rows, where chance favours them.
            # Those are not worth sending to a cluster.
            rows = np.random.default_rng(0).permutation(n)[:: n // _TRIAL_ROWS]
            here = Workers(self._workers.n_threads)
            stages.insert(0, self._objective(columns, order, rows, here))
        for stage in stages:
            relaxed, better = self._challenge(stage, columns, order)
            if better is None:
                break
        if better is not None:
            order, alignment = better
            history, converged = -np.array(relaxed.history), relaxed.converged
            gains = measure_gains(objective, np.searchsorted(columns, order), len(columns))
        given = self._options.sigma2
        sigma2 = objective.sigma2 * self._screen.unit**2 if given == "auto" else given
        merits = self._screen.relevance
        return Selection(order, gains, merits, alignment, sigma2, history, converged)

    def _challenge(
        self, objective: Normalized, columns: Indices, chosen: Indices
    ) -> tuple[Solution, tuple[Indices, float] | None]:
        """Relax and round. Also return the columns and their alignment, if they clearly win."""
        budget = len(chosen)
        relaxed = _relax(objective, budget, self.view.is_included[columns], self._options.stopping)
        to_beat = _LEAST_GAIN * max(objective.value(np.isin(columns, chosen) * 1.0), 0)
        if -relaxed.history[-1] <= to_beat:  # so its rounding has no chance either
            return relaxed, None
        rounded = self._round(columns, relaxed.x, budget)
        value = objective.value(np.isin(columns, rounded) * 1.0)
        return relaxed, (rounded, value) if value > to_beat else None

    def _round(self, columns: Indices, weights: Floats, budget: int) -> Indices:
        """Select the columns whose linear kernel is most like the weighted one.

        Weights spread over columns that can stand in for each other, which keeping the heaviest
        would ignore.
        """
        heavy = np.sort(largest(weights, max(budget, int(np.count_nonzero(weights)))))
        redundancy = self._screen.redundancy(columns[heavy])
        rows = redundancy.rows(np.arange(len(heavy)))
        relevance: Any = sum(map(np.multiply, weights[heavy], rows))
        masks = self.view.is_included[columns[heavy]], np.ones(len(heavy), bool)
        path = islice(forward_path(relevance, redundancy, *masks), budget)
        return columns[heavy[[place for place, _ in path]]]

    def _with_rivals(self, chosen: Indices, working: Indices) -> Indices:
        """Add the next most relevant columns, and those that clearly gain from being squared."""
        count = max(_LEAST_RIVALS, len(chosen) // 4)
        others = self.view.candidates & self.view.is_original
        others[chosen] = False
        linear = working[others[working]]
        linear = linear[largest(self._screen.relevance[linear], count)]
        others[linear] = False
        others &= self._gain_if_squared > self._screen.by_chance
        quadratic = np.flatnonzero(others)[largest(self._gain_if_squared[others], count)]
        return np.sort(np.concatenate([chosen, linear, quadratic]))

    def _objective(
        self, columns: Indices, chosen: Indices, rows: Indices, workers: Workers
    ) -> Normalized:
        screen, given = self._screen, self._options.sigma2
        X = screen.take(screen.rows[rows], columns)
        share_filled = density(X) or 1
        if self.view.has_nuisance:
            X = self.view.residuals(to_dense(X), screen.rows[rows])
        # The mean squared distance. Sparse rows differ in length, and a kernel that narrow would
        # respond to little else, so it widens as the columns thin out.
        distance = 2 * screen.within[chosen].sum() / len(self.view.rows) / share_filled
        sigma2 = (float(distance) or 1.0) if given == "auto" else given / screen.unit**2
        return Normalized(Pairs(pack(X), screen.factors[rows], workers), sigma2)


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


def _relax(objective: Objective, budget: int, is_included: Mask, stopping: tuple) -> Solution:
    """Maximise the objective over fractional weights that sum to the budget, by PQN."""
    left = budget - int(np.count_nonzero(is_included))

    def project(weights: Floats) -> Floats:
        projected = is_included.astype(float)
        if left > 0:
            projected[~is_included] = project_on_budget(weights[~is_included], left)
        return projected

    def loss(weights: Floats) -> tuple[float, Floats]:
        value, slope = objective.value_and_slope(weights)
        return -value, -slope

    return minimize(loss, np.full(len(is_included), budget / len(is_included)), project, *stopping)
