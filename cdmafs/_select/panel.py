"""Panels: add, step by step, the columns that best keep each sample's true neighbours near it.

The objective is sum_i a_i sum_j P_ij log Q_ij, less its value for the empty panel. P is one or two
steps of the target's walk, a_i is sample i's weight, and Q is the panel's RBF kernel with each row
divided by its sum. A sample that is well placed already has little left to gain, so the next column
goes to the samples that the panel still confuses.

That likelihood asks whether the true neighbours are near. An assay is judged by the converse:
whether the nearest samples are true neighbours. So the likelihood draws up a shortlist, and the
purity of the nearest samples decides within it, as in neighbourhood components analysis.
"""

from collections.abc import Iterator

import numpy as np

from cdmafs._compute.algorithm import SOLVED_ROWS, Algorithm
from cdmafs._compute.products import dense_block
from cdmafs._core.arrays import or_one, unit_rows
from cdmafs._core.exceptions import warn
from cdmafs._core.records import Prepared
from cdmafs._core.types import Auto, Floats, Indices
from cdmafs._fuse.targets import Target
from cdmafs._kernels import neighborhood as kernels
from cdmafs._kernels.entries import row_sums
from cdmafs._prepare.recipes import as_analysed
from cdmafs._select.screening import Screen, residual_moments
from cdmafs._select.selection import Selection, choose_count
from cdmafs._select.walks import Walks

# Gains are estimated from this many anchors, with this many draws of P and of Q for each.
_ANCHORS, _TRUE_DRAWS, _KERNEL_DRAWS = 600, 6, 16
# Purity is measured for this many columns, among each anchor's nearest samples, under a kernel so
# narrow that a handful of them have most of the weight.
_SHORTLIST, _NEAREST, _PURITY_PRECISION = 16, 128, 15
_LIKELIHOOD_WEIGHT = 0.3  # purity alone is noisy once the types are separated
_WORKING_SET = 800
_COLUMNS_PER_EXTRA = 15  # a step adds one column, and one more for each so many in the panel
# Rows gain a constant entry before they go to unit length, whose square is this share of their mean
# squared length. It gives a row near the mean a direction, and keeps a trace of each row's length.
RIDGE = 0.05
# Gains are judged at this share of the fitted precision. The wider kernel looks past the closest
# samples, which are alike by noise as much as by kind.
_TEMPERING = 0.4
_PRECISIONS = 0.1, 1000  # the range of the fitted precision
# After a Newton step of less than this share, a Taylor series saves another pass over the kernel.
_SMALL_STEP, _MOST_NEWTON_STEPS = 0.2, 8
# Panels of 30 reach under 0.1 in sparse chromatin, about 0.4 in tumours and 1.5 in single-cell RNA.
_LEAST_OBJECTIVE = 0.15


class PanelSolver:
    """One growing list of columns, of which every budget takes the start."""

    def __init__(self, target: Target, at: int, sigma2: float | Auto, algorithm: Algorithm) -> None:
        view, self._n_threads = target.views[at], algorithm.workers.n_threads
        if view.has_nuisance:  # the screen bars the columns that only tell batches apart
            view = Screen(target, at, algorithm).view
        self._rng, rows = np.random.default_rng(algorithm.seed), _shuffled(view, self._n_threads)
        self._walks = Walks(target.walk, view.rows[rows], self._rng, self._n_threads)
        if not algorithm.is_exact and len(rows) > SOLVED_ROWS:
            rows = rows[self._walks.covering_sample(SOLVED_ROWS, self._rng)]
            self._walks = Walks(target.walk, view.rows[rows], self._rng, self._n_threads)
        self.view, self._rows, self._X = view, rows, as_analysed(view, rows, self._n_threads)
        self._embedding = unit_rows(self._walks.probes)
        # The objective is always measured on the same draws, so that its steps are not noise.
        self._measured = self._walks.draw(_ANCHORS, _TRUE_DRAWS, self._rng)
        # On rows of unit length, exp(-distance^2 / sigma2) is proportional to exp(precision cos).
        self._is_fitted = sigma2 == "auto"
        self._precision = 2.0 if sigma2 == "auto" else float(np.clip(2 / sigma2, 1e-6, 1e12))

        smoothness, scatter = self._smoothness()
        # A high variance counts too, since the kernel sees the columns at their own scale.
        self._merits = smoothness**2 * scatter**0.25
        self._is_copy, self._is_included = ~view.is_original, view.is_included
        keys = -self._merits, self._is_copy, ~self._is_included, ~view.candidates
        self._ranked = np.lexsort(keys)[: np.count_nonzero(view.candidates)]
        self._working = np.empty((len(rows), 0), np.float32)  # the first of the ranked columns
        self._chosen: list[int] = []  # places among them
        self._widen(max(_WORKING_SET, int(np.count_nonzero(self._is_included))))
        self._panel = self._directions()
        # After each step: the panel's size, the objective, and the precision.
        self._steps = [(0, 0.0, self._precision)]

    def count(self) -> tuple[int, Floats]:
        """Choose a budget from the objective's own path."""

        def path() -> Iterator[tuple[int, float]]:
            for size in range(1, len(self._ranked) + 1):
                yield size, self._values(size)[-1]

        return choose_count(path(), int(np.count_nonzero(self._is_included)))

    def select(self, budget: int) -> Selection:
        """Take the first `budget` columns."""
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
            self._steps.append(
                (len(self._chosen), self._fit_precision(self._panel[0]), self._precision)
            )
        return np.interp(np.arange(size + 1), *np.transpose(self._steps)[:2])

    def _widen(self, size: int) -> None:
        """Let the working set hold at least this many columns, if there are so many."""
        if len(wanted := self._ranked[self._working.shape[1] : size]):
            block = dense_block(self._X, np.arange(len(self._rows)), wanted, self._n_threads)
            self._working = np.hstack([self._working, self.view.residuals(block, self._rows)])

    def _add_columns(self) -> None:
        self._widen(2 * len(self._chosen))
        panel, step = self._panel, 1 + len(self._chosen) // _COLUMNS_PER_EXTRA
        anchors, neighbors = self._walks.draw(_ANCHORS, _TRUE_DRAWS, self._rng)
        # A shortlist needs less accuracy than the choice within it, so half of the anchors serve.
        draws = anchors[::2], neighbors[::2], _KERNEL_DRAWS, self._rng.random(len(anchors[::2]))
        precision = self._precision * (_TEMPERING if self._is_fitted else 1)
        gains = kernels.gains(panel, self._working, draws, precision, self._n_threads)
        shortlist = self._best_first(np.delete(np.arange(len(gains)), self._chosen), gains)
        shortlist = shortlist[: max(_SHORTLIST, 2 * step)]
        if self._chosen:  # an empty panel has no nearest samples
            values = self._working.take(shortlist, axis=1)
            truth = anchors, self._embedding, _NEAREST
            purities = kernels.purities(panel, values, truth, _PURITY_PRECISION, self._n_threads)
            gains[shortlist] = purities + _LIKELIHOOD_WEIGHT * gains[shortlist]
        self._chosen += self._best_first(shortlist, gains)[:step].tolist()
        self._panel = self._directions()

    def _best_first(self, places: Indices, merits: Floats) -> Indices:
        """Order places in the working set by merit, but included columns first and copies last."""
        columns = self._ranked[places]
        keys = -merits[places], self._is_copy[columns], ~self._is_included[columns]
        return places[np.lexsort(keys)]

    def _fit_precision(self, directions: Floats) -> float:
        """Maximise the objective over the kernel's precision by Newton's method, and return it."""
        anchors, neighbors = self._measured
        cosines = np.einsum("ip,ijp->ij", directions[anchors], directions[neighbors])
        true_mean = cosines.mean(dtype=np.float64)
        for _ in range(_MOST_NEWTON_STEPS):
            before = self._precision
            moments = kernels.softmax_moments(directions, anchors, before, self._n_threads)
            log_sum, mean, variance = np.mean(moments, axis=1)
            if self._is_fitted:
                ratio = np.clip(1 + (true_mean - mean) / (variance * before + 1e-12), 0.5, 2)
                self._precision = float(np.clip(before * ratio, *_PRECISIONS))
            if abs(change := self._precision - before) < _SMALL_STEP * before:
                break
        log_sum += change * mean + change**2 * variance / 2
        return float(self._precision * true_mean - log_sum + np.log(len(directions) - 1))

    def _directions(self) -> tuple[Floats, Floats]:
        """Return the panel's rows at unit length, and their squared lengths before."""
        panel = self._working.take(self._chosen, axis=1)
        norms = np.einsum("ij,ij->i", panel, panel)
        typical = norms.mean() if norms.any() else np.square(self._working).mean()
        ridge = np.float32(max(RIDGE * typical, 1e-15))
        panel = np.column_stack([panel, np.full(len(panel), np.sqrt(ridge))])
        return panel / np.sqrt(norms + ridge)[:, None], norms + ridge

    def _smoothness(self) -> tuple[Floats, Floats]:
        """Return the share of each column's sum of squares that the walk keeps, and that sum.

        Random signs that have taken the walk give a Hutchinson estimate, in one product.
        """
        probes = self.view.residuals(self._walks.probes, self._rows)
        found = residual_moments(self._X, probes, self.view, self._rows, self._n_threads)
        kept = np.einsum("ij,ij->i", found.products, found.products) / found.products.shape[1]
        return kept / or_one(found.within), found.within


def _shuffled(view: Prepared, n_threads: int) -> Indices:
    """Shuffle the rows by their values, so that no random draw and no tie follows their places."""
    sums = row_sums(view.values, np.ones(view.values.shape[1]), n_threads)
    return np.random.default_rng(0).permutation(np.argsort(sums, kind="stable"))
