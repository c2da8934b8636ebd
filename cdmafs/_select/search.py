"""A panel's search: add, step by step, the columns that keep each sample's true neighbours near it.

The objective is sum_i a_i sum_j P_ij log Q_ij, less its value for the empty panel. P is one or two
steps of the target's walk, a_i is sample i's weight, and Q is the panel's RBF kernel with each row
divided by its sum. A sample that is well placed already has little left to gain, so the next column
goes to the samples that the panel still confuses.

That likelihood asks whether the true neighbours are near. An assay is judged by the converse:
whether the nearest samples are true neighbours. So the likelihood draws up a shortlist, and the
purity of the nearest samples decides within it, as in neighbourhood components analysis.
"""

from functools import cached_property
from operator import iadd
from typing import Any

import numpy as np

from cdmafs._compute.products import map_rows
from cdmafs._core.arrays import unit_rows
from cdmafs._core.types import Floats, Indices, Sigma2
from cdmafs._kernels import neighborhood as kernels
from cdmafs._kernels.rows import take_block
from cdmafs._select.candidates import WorkingSet
from cdmafs._select.limits import Allowance
from cdmafs._select.walks import Walks

# Gains are estimated from this many anchors, with this many draws of P and of Q for each.
_ANCHORS, _TRUE_DRAWS, _KERNEL_DRAWS = 600, 6, 16
# Purity is measured for this many columns, among each anchor's nearest samples, under a kernel so
# narrow that a handful of them have most of the weight.
_SHORTLIST, _NEAREST, _PURITY_PRECISION = 16, 128, 15
_LIKELIHOOD_WEIGHT = 0.3  # purity alone is noisy once the types are separated
# Under limits, prices and the views' scales blur the likelihood's order, and the cheap features are
# the faint and noisy ones. So the shortlist is longer, and this takes the place of `RIDGE`.
_LIMITED_SHORTLIST, _LIMITED_RIDGE = 47, 0.15
# Noise adds to every row's length, and leaves the nearest samples in doubt. So an imaging assay
# has these in place of `RIDGE` and `_LIKELIHOOD_WEIGHT`.
_IMAGING = 0.5, 3.0
_WORKING_SET = 800
_ALIKE = 0.75  # of the highest correlation with a column, that its stand-in must have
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
# So many columns are multiplied anew at each step. More go into a Gram matrix, of up to this size.
_MOST_RECENT, _MOST_GRAM_ROWS = 128, 4096


class Search:
    """One growing list of places in a working set."""

    def __init__(
        self, working: WorkingSet, walks: Walks, sigma2: Sigma2, limits: Allowance | None, seed: int
    ) -> None:
        self.working, self._walks, self._allowance = working, walks, limits
        self._rng, self._n_threads = np.random.default_rng(seed), walks.n_threads
        # The objective is always measured on the same draws, so that its steps are not noise.
        self._measured = walks.draw(_ANCHORS, _TRUE_DRAWS, self._rng)
        # On rows of unit length, exp(-distance^2 / sigma2) is proportional to exp(precision cos).
        self._is_fitted = sigma2 == "auto"
        self._precision = 2.0 if sigma2 == "auto" else float(np.clip(2 / sigma2, 1e-6, 1e12))
        working.widen(max(_WORKING_SET, 2 * int(np.count_nonzero(working.is_included))))
        self._shortlist = _LIMITED_SHORTLIST if limits else _SHORTLIST
        usual = _LIMITED_RIDGE if limits else RIDGE, _LIKELIHOOD_WEIGHT
        self._ridge, self._likelihood_weight = _IMAGING if working.is_imaged else usual
        self.chosen: list[int] = []
        self._recent = np.empty((len(working.values), 0), np.float32)
        self._gram: Floats | None = None
        #: After each step: the panel's size, the objective, and the precision.
        self.steps = [(0, 0.0, self._precision)]
        self._panel = self._as_panel(self._recent, self._gram)

    def grow(self, size: float) -> None:
        """Take steps until the panel has this size, or until nothing more can be bought."""
        while len(self.chosen) < size and (places := self._best_places()):
            self.add(places)

    def add(self, places: list[int]) -> None:
        """Add these places in one step."""
        self.chosen += places
        self._recent = recent = np.hstack([self._recent, self._take(places)])
        if recent.shape[1] > _MOST_RECENT and len(recent) <= _MOST_GRAM_ROWS:
            gram = np.zeros((len(recent),) * 2, np.float32) if self._gram is None else self._gram
            map_rows(lambda at: iadd(gram[at], recent[at] @ recent.T), gram, self._n_threads)
            self._gram, self._recent = gram, recent[:, :0]
        self._panel = self._as_panel(self._recent, self._gram)
        self.steps.append((len(self.chosen), self._fit_precision(), self._precision))

    def objectives(self, size: int) -> Floats:
        """Return the objective of 0 to `size` columns. Those of one step share its gain equally."""
        return np.interp(np.arange(size + 1), *np.transpose(self.steps)[:2])

    def stand_in(self, place: int) -> int:
        """Return the place that best does a chosen one's work, within the limits, or else -1."""
        working, allowance, size = self.working, self._allowance, self.working.values.shape[1]
        own = working.views[place], working.columns[place]
        if allowance:
            allowance.spend(*own, -1)
        is_open = np.isfinite(self._prices(size)) & (working.views[:size] == own[0])
        if allowance:
            allowance.spend(*own)
        # It must mark the same samples, or the best next column would stand in for every one.
        likeness = np.where(is_open, self._directions[:, place] @ self._directions, -np.inf)
        is_open &= likeness >= _ALIKE * likeness.max() if likeness.max() > 0 else True
        if np.count_nonzero(is_open) < 2:
            return int(is_open.argmax()) if is_open.any() else -1
        # The samples in which the column stands out are those that would miss it.
        emphasis = working.values[:, place] ** 2
        draws = self._walks.draw(_ANCHORS // 4, _TRUE_DRAWS, self._rng, emphasis)
        panel = self._as_panel(self._take([p for p in self.chosen if p != place]), None)
        return int(self._rank(panel, draws, np.where(is_open, 1.0, np.inf), _SHORTLIST)[0])

    @cached_property
    def _directions(self) -> Floats:
        return unit_rows(self.working.values.T).T

    def _take(self, places: Any) -> Floats:
        return take_block(self.working.values, None, places, self._n_threads)

    def _best_places(self) -> list[int]:
        """Choose the next step's places, and pay for them."""
        working, allowance = self.working, self._allowance
        step = 1 + len(self.chosen) // _COLUMNS_PER_EXTRA
        if working.values.shape[1] < 2 * len(self.chosen):
            working.widen(3 * len(self.chosen))
        if np.isinf(prices := self._prices(working.values.shape[1])).all():
            if not len(offered := np.flatnonzero(np.isfinite(self._prices(len(working.columns))))):
                return []
            working.widen(offered[: self._shortlist][-1] + 1)
            prices = self._prices(working.values.shape[1])
        draws, places = self._walks.draw(_ANCHORS, _TRUE_DRAWS, self._rng), []
        ranked = self._rank(self._panel, draws, prices, max(self._shortlist, 2 * step))
        for place in ranked[:step].tolist():
            if allowance and not working.is_included[place]:
                if np.isinf(allowance.prices(working.views[place], working.columns[[place]])):
                    continue
                allowance.spend(working.views[place], working.columns[place])
            places.append(place)
        return places

    def _prices(self, size: int) -> Floats:
        """Return the prices of the first places. Included ones are due before all else."""
        working, prices = self.working, np.ones(size)
        views, is_due = working.views[:size], working.is_included[:size].copy()
        is_due[self.chosen] = False
        if is_due.any():
            return np.where(is_due, 1, np.inf)
        if allowance := self._allowance:
            for view in np.unique(views):
                columns = working.columns[:size][views == view]
                prices[views == view] = allowance.prices(view, columns)
        prices[self.chosen] = np.inf
        return prices

    def _rank(
        self, panel: tuple, draws: tuple[Indices, Indices], prices: Floats, length: int
    ) -> Indices:
        """Return a shortlist of the places on offer, best for their price first."""
        (anchors, neighbors), values = draws, self.working.values
        # A shortlist needs less accuracy than the choice within it, so half of the anchors serve.
        half = anchors[::2], neighbors[::2], _KERNEL_DRAWS, self._rng.random(len(anchors[::2]))
        precision = self._precision * (_TEMPERING if self._is_fitted else 1)
        offered, gains = np.flatnonzero(np.isfinite(prices)), np.zeros(len(prices))
        at: Any = offered if 8 * len(offered) < len(prices) else slice(None)  # few repay a copy
        gains[at] = kernels.gains(panel, values[:, at], half, precision, self._n_threads)
        shortlist = self._best_first(offered, gains, prices)
        is_priced = len(np.unique(prices[shortlist])) > 1
        shortlist = shortlist[:length]
        if panel[0].shape[1] > 1 or panel[2] is not None:  # an empty panel has no nearest samples
            tried = self._take(shortlist)
            if is_priced:  # zeros give the purity as it is
                tried = np.pad(tried, [(0, 0), (0, 1)])
            truth = anchors, self._walks.embedding, _NEAREST
            purities = kernels.purities(panel, tried, truth, _PURITY_PRECISION, self._n_threads)
            rises = purities[: len(shortlist)] - is_priced * purities[-1]
            gains[shortlist] = rises + self._likelihood_weight * gains[shortlist]
        return self._best_first(shortlist, gains, prices)

    def _best_first(self, places: Indices, gains: Floats, prices: Floats) -> Indices:
        """Order places by gain for price, with copies last. A loss is worse at a higher price."""
        ratios = gains[places] * prices[places] ** -np.sign(gains[places])
        return places[np.lexsort((-ratios, self.working.is_copy[places]))]

    def _fit_precision(self) -> float:
        """Maximise the objective over the kernel's precision by Newton's method, and return it."""
        (anchors, neighbors), (directions, norms, gram) = self._measured, self._panel
        cosines = np.einsum("ip,ijp->ij", directions[anchors], directions[neighbors])
        if gram is not None:
            lengths = np.sqrt(norms[anchors, None] * norms[neighbors])
            cosines += gram[anchors[:, None], neighbors] / lengths
        true_mean = cosines.mean(dtype=np.float64)
        for _ in range(_MOST_NEWTON_STEPS):
            before = self._precision
            moments = kernels.softmax_moments(self._panel, anchors, before, self._n_threads)
            log_sum, mean, variance = np.mean(moments, axis=1)
            if self._is_fitted:
                ratio = np.clip(1 + (true_mean - mean) / (variance * before + 1e-12), 0.5, 2)
                self._precision = float(np.clip(before * ratio, *_PRECISIONS))
            if abs(change := self._precision - before) < _SMALL_STEP * before:
                break
        log_sum += change * mean + change**2 * variance / 2
        return float(self._precision * true_mean - log_sum + np.log(len(directions) - 1))

    def _as_panel(self, columns: Floats, gram: Floats | None) -> tuple:
        """Return these columns over the rows' lengths, the squared lengths, and any Gram matrix."""
        norms, values = np.einsum("ij,ij->i", columns, columns), self.working.values
        norms += 0 if gram is None else gram.diagonal()
        typical = norms.mean() if norms.any() else np.square(values).sum() / max(values.size, 1)
        ridge = np.float32(max(self._ridge * typical, 1e-15))
        columns = np.column_stack([columns, np.full(len(columns), np.sqrt(ridge))])
        return columns / np.sqrt(norms + ridge)[:, None], norms + ridge, gram
