"""Panels: add, step by step, the columns that best keep each sample's true neighbours near it.

The objective is sum_i a_i sum_j P_ij log Q_ij, less its value for the empty panel. P is one or two
steps of the target's walk, a_i is sample i's weight, and Q is the panel's RBF kernel with each row
divided by its sum. A sample that is well placed already has little left to gain, so the next column
goes to the samples that the panel still confuses.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy import sparse

from cdmafs._compute.algorithm import Algorithm
from cdmafs._compute.products import times_dense
from cdmafs._compute.threads import map_threads
from cdmafs._core.arrays import or_one, row_chunks, to_dense
from cdmafs._core.exceptions import warn
from cdmafs._core.types import Auto, Floats, Indices, Matrix
from cdmafs._fuse.targets import Target
from cdmafs._fuse.walks import Walks
from cdmafs._kernels import neighborhood as kernels
from cdmafs._prepare.scaling import as_analysed
from cdmafs._select.count import choose_count
from cdmafs._select.screening import Screen, Screening
from cdmafs._select.selection import Problem, Selection

# Gains are estimated from this many anchors, with this many draws of P and of Q for each.
_ANCHORS, _TRUE_DRAWS, _KERNEL_DRAWS = 600, 12, 32
_WORKING_SET = 800
_COLUMNS_PER_BLOCK = 64  # that are made dense at a time, to be ranked
_COLUMNS_PER_EXTRA = 15  # a step adds one column, and one more for each so many in the panel
# Rows gain a constant entry before they go to unit length, whose square is this share of their mean
# squared length. It gives a row near the mean a direction, and keeps a trace of each row's length.
RIDGE = 0.05
# Gains are judged at this share of the fitted precision. The wider kernel looks past the closest
# samples, which are alike by noise as much as by kind.
_TEMPERING = 0.5
_PRECISIONS = 0.1, 1000  # the range of the fitted precision
_MOST_NEWTON_STEPS = 8
# Panels of 30 reach under 0.1 in sparse chromatin, about 0.4 in tumours and 1.5 in single-cell RNA.
_LEAST_OBJECTIVE = 0.15


@dataclass(frozen=True)
class NeighborhoodSolver:
    """Forward selection on the neighbourhood objective."""

    sigma2: float | Auto
    needs_pca = True

    def __call__(self, target: Target, view: int, algorithm: Algorithm) -> Problem:
        """Rank a view's columns by their agreement with the walk."""
        return _Panel(target, view, self.sigma2, algorithm)


class _Panel:
    """One growing list of columns, of which every budget takes the start."""

    def __init__(self, target: Target, at: int, sigma2: float | Auto, algorithm: Algorithm) -> None:
        view, self._n_threads = target.views[at], algorithm.workers.n_threads
        if view.has_nuisance:  # the screen bars the columns that only tell batches apart
            view = Screen(target, at, Screening(), algorithm).view
        rows: Indices = np.arange(len(view.rows))
        self._rng = np.random.default_rng(algorithm.seed)
        self._walks = Walks(target.walk, view.rows, self._rng, self._n_threads)
        if (size := len(algorithm.sample(len(rows))[0])) < len(rows):
            rows = self._walks.covering_sample(size, self._rng)
            self._walks = Walks(target.walk, view.rows[rows], self._rng, self._n_threads)
        X = as_analysed(view, rows, self._n_threads)
        self.view, self._X = view, X.tocsc() if sparse.issparse(X) else X
        self._rows = rows
        # The objective is always measured on the same draws, so that its steps are not noise.
        self._measured = self._walks.draw(_ANCHORS, _TRUE_DRAWS, self._rng)
        # On rows of unit length, exp(-distance^2 / sigma2) is proportional to exp(precision cos).
        self._is_fitted = sigma2 == "auto"
        self._precision = 2.0 if sigma2 == "auto" else float(np.clip(2 / sigma2, 1e-6, 1e12))

        autocorrelations, scatter = self._autocorrelations()
        # A high variance counts too, since the kernel sees the columns at their own scale.
        self._merits = autocorrelations * np.abs(autocorrelations) * scatter**0.25
        keys = -self._merits, ~view.is_original, ~view.is_included, ~view.candidates
        self._ranked = np.lexsort(keys)[: np.count_nonzero(view.candidates)]
        self._working = np.empty((len(rows), 0), np.float32)  # the first of the ranked columns
        self._chosen: list[int] = []  # places among them
        # After each step: the panel's size, the objective, and the precision.
        self._steps = [(0, 0.0, self._precision)]

    def count(self) -> tuple[int, Floats]:
        def path() -> Iterator[tuple[int, float]]:
            for size in range(1, len(self._ranked) + 1):
                yield size, self._values(size)[-1]

        return choose_count(path(), int(self.view.is_included.sum()))

    def select(self, budget: int) -> Selection:
        values = self._values(budget)
        if values[-1] < _LEAST_OBJECTIVE and budget < len(self._ranked):
            warn(
                f"View {self.view.name!r} has too little structure for a panel of {budget}: its "
                "features hardly help to find a sample's neighbours (alignment_ is "
                f"{values[-1]:.2f}). The default objective may select better from such a view."
            )
        sizes, _, precisions = np.transpose(self._steps)
        history = values[[*sizes[sizes < budget].astype(int), budget]]
        sigma2 = float(2 / np.interp(budget, sizes, precisions))
        order = self._ranked[self._chosen[:budget]]
        return Selection(order, np.diff(values), self._merits, values[-1], sigma2, history)

    def _values(self, size: int) -> Floats:
        """Return the objective of 0 to `size` columns. Those of one step share its gain equally."""
        while len(self._chosen) < size:
            self._add_columns()
            self._steps.append((len(self._chosen), self._fit_precision(), self._precision))
        return np.interp(np.arange(size + 1), *np.transpose(self._steps)[:2])

    def _add_columns(self) -> None:
        n_chosen, n_included = len(self._chosen), int(self.view.is_included.sum())
        wanted = self._ranked[self._working.shape[1] : max(_WORKING_SET, 2 * n_chosen, n_included)]
        if len(wanted):
            self._working = np.hstack([self._working, self._centered(wanted)])
        anchors, neighbors = self._walks.draw(_ANCHORS, _TRUE_DRAWS, self._rng)
        draws = anchors, neighbors, _KERNEL_DRAWS, self._rng.random(_ANCHORS)
        precision = self._precision * (_TEMPERING if self._is_fitted else 1)
        gains = kernels.gains(self._directions(), self._working, draws, precision, self._n_threads)
        # Included columns come first, and duplicates last.
        columns = self._ranked[: len(gains)]
        keys = -gains, ~self.view.is_original[columns], ~self.view.is_included[columns]
        best = np.lexsort(keys)
        best = best[~np.isin(best, self._chosen)]
        self._chosen += best[: 1 + n_chosen // _COLUMNS_PER_EXTRA].tolist()

    def _fit_precision(self) -> float:
        """Maximise the objective over the kernel's precision by Newton's method, and return it."""
        (anchors, neighbors), (directions, _) = self._measured, self._directions()
        cosines = np.einsum("ip,ijp->ij", directions[anchors], directions[neighbors])
        true_mean = cosines.mean(dtype=np.float64)
        for step in count(1):
            moments = kernels.softmax_moments(directions, anchors, self._precision, self._n_threads)
            log_sum, mean, variance = np.mean(moments, axis=1)
            ratio = np.clip(1 + (true_mean - mean) / (variance * self._precision + 1e-12), 0.5, 2)
            better = float(np.clip(self._precision * ratio, *_PRECISIONS))
            is_close = abs(better / self._precision - 1) < 0.05 or step == _MOST_NEWTON_STEPS
            if is_close or not self._is_fitted:
                break
            self._precision = better
        return float(self._precision * true_mean - log_sum + np.log(len(directions) - 1))

    def _directions(self) -> tuple[Floats, Floats]:
        """Return the panel's rows at unit length, and their squared lengths before."""
        panel = self._working.take(self._chosen, axis=1)
        norms = np.einsum("ij,ij->i", panel, panel)
        typical = norms.mean() if norms.any() else np.square(self._working).mean()
        ridge = np.float32(max(RIDGE * typical, 1e-15))
        panel = np.column_stack([panel, np.full(len(panel), np.sqrt(ridge))])
        return panel / np.sqrt(norms + ridge)[:, None], norms + ridge

    def _autocorrelations(self) -> tuple[Floats, Floats]:
        """Return each column's Moran's I under the walk, and its sum of squares."""
        X, step = self._X, self._walks.step.astype(np.float32)

        def measure(columns: Indices) -> Floats:
            block = self._centered(columns)
            smoothed = times_dense(step, block, 1)
            return np.array([np.einsum("ij,ij->j", block, other) for other in (smoothed, block)])

        is_used = np.diff(X.indptr) > 0 if sparse.issparse(X) else np.ones(X.shape[1], bool)
        used, sums = np.flatnonzero(is_used), np.zeros((2, X.shape[1]))
        blocks = [used[part] for part in row_chunks(used[:, None], _COLUMNS_PER_BLOCK)]
        for block, found in zip(blocks, map_threads(measure, blocks, self._n_threads), strict=True):
            sums[:, block] = found
        return sums[0] / or_one(sums[1]), sums[1]

    def _centered(self, columns: Indices) -> Matrix:
        return self.view.residuals(np.ascontiguousarray(to_dense(self._X[:, columns])), self._rows)
