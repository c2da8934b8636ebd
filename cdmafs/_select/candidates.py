"""The columns that a panel is chosen from, as its kernel sees them."""

from collections.abc import Sequence

import numpy as np

from cdmafs._compute.products import map_rows, times_dense
from cdmafs._core.arrays import largest, or_one
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Indices
from cdmafs._kernels.rows import center, take_block
from cdmafs._prepare.recipes import as_analysed
from cdmafs._select.screening import residual_moments
from cdmafs._select.walks import Walks

_MARKERS = 4  # of each class, which are candidates in any case
_SCALED_BY = 16  # the best columns, whose mean variance is the same in every view
# An imaging assay sees this share of a cell's counts, up to this many, and this share as much of
# another cell, and this many stray counts of each gene. The log of a gene's efficiency has this
# standard deviation.
_SHARE, _MOST_DEPTH = 0.15, 10_000
_SPILLOVER, _BACKGROUND, _EFFICIENCY = 0.4, 0.2, 0.5
# Imputed values have lost the noise that tells a strong marker from a faint one. Where under this
# share of the best columns' variance lies between neighbours, noise up to this size is put back.
_ROUGH, _NOISE, _JUDGED = 0.4, 0.6, 400


class Columns:
    """One view's columns in the samples of some walks, and how promising each is."""

    def __init__(self, view: Prepared, walks: Walks, is_imaged: bool, n_threads: int) -> None:
        self.view, self.n_samples, self.n_threads = view, len(walks.samples), n_threads
        self._places = np.flatnonzero(np.isin(walks.samples, view.rows, kind="table"))
        self._rows = rows = np.searchsorted(view.rows, walks.samples[self._places])
        self.is_imaged = is_imaged and view.holds_counts
        self._X = as_analysed(view, rows, n_threads, is_counts=self.is_imaged)
        if self.is_imaged:
            depth = np.median(np.expm1(self._X).sum(axis=1, dtype=np.float64))
            self._thinning = np.float32(min(_SHARE, _MOST_DEPTH / (depth or 1)))
        # Random signs that have taken the walk give a Hutchinson estimate, in one product, of the
        # share of each column's sum of squares that the walk keeps.
        probes = np.hstack([walks.probes, walks.class_indicators()])[self._places]
        found = residual_moments(self._X, view.residuals(probes, rows), view, rows, n_threads)
        kept, contrasts = np.split(found.products, [walks.probes.shape[1]], axis=1)
        smoothness = np.einsum("ij,ij->i", kept, kept) / kept.shape[1] / or_one(found.within)
        #: A high variance counts too, since the kernel sees the columns at their own scale.
        self.merits = smoothness**2 * found.within**0.25
        self._contrasts = contrasts / or_one(found.within)[:, None] ** 0.25
        best = found.within[largest(self.merits, _SCALED_BY)]
        self.deviation = float(np.sqrt(best.mean() / len(rows))) or 1.0
        self._noise = 0.0
        if view.recipe and not view.recipe.form.is_counted and self.merits.any():
            lost = max(1 - self._roughness(walks) / _ROUGH, 0)
            self._noise = _NOISE * self.deviation * np.sqrt(lost)

    def _roughness(self, walks: Walks) -> float:
        """Return the share of a typical good column's variance that lies between neighbours."""
        columns = largest(self.merits, min(_JUDGED, -(-len(self.merits) // 2)))
        block = take_block(self._X, None, columns, self.n_threads)
        step, block = walks.step[self._places][:, self._places], center(block)
        kept = np.einsum("ij,ij->j", block, times_dense(step, block, self.n_threads))
        return float(np.median(1 - kept / or_one(np.einsum("ij,ij->j", block, block))))

    def ranked(self, prices: Floats) -> Indices:
        """Order the candidates of finite price: included ones, markers, then by merit for price."""
        view, is_marker = self.view, np.zeros(len(prices), bool)
        is_open = (view.candidates & np.isfinite(prices)) | view.is_included
        for contrast in self._contrasts.T:
            is_marker[largest(np.where(is_open, contrast / prices**0.25, -np.inf), _MARKERS)] = True
        keys = -self.merits / prices, ~is_marker, ~view.is_original, ~view.is_included, ~is_open
        return np.lexsort(keys)[: np.count_nonzero(is_open)]

    def values(self, columns: Indices, rng: np.random.Generator) -> Floats:
        """Return these columns, centred. A sample that the view lacks is at their means."""
        block = take_block(self._X, None, columns, self.n_threads)
        if self.is_imaged:
            block = expected_in_imaging(self._thinning * np.expm1(block))
        elif self._noise:
            block += self._noise * rng.standard_normal(block.shape, np.float32)
        block = self.view.residuals(block, self._rows)
        if len(block) == self.n_samples:
            return block
        whole = np.zeros((self.n_samples, len(columns)), np.float32)
        whole[self._places] = block
        return whole


def expected_in_imaging(counts: Floats) -> Floats:
    """Return the part of an imaging assay's logged counts that a cell's own counts would explain.

    A count is Poisson around the thinned one, plus spillover and background, times its gene's
    efficiency. The delta method gives its noise in the logarithm, and each column shrinks by the
    share of its variance that this noise would have.
    """
    rates = counts + (_SPILLOVER * counts.mean(axis=0) + _BACKGROUND)
    logs, slopes = np.log1p(rates), 1 / (1 + rates)
    variances = rates + (_EFFICIENCY * rates) ** 2 + _SPILLOVER**2 * counts.var(axis=0)
    noise, signal = (variances * slopes**2).mean(axis=0), logs.var(axis=0)
    return logs * np.sqrt(signal / (signal + noise))


def simulate_imaging(counts: Floats, rng: np.random.Generator) -> Floats:
    """Draw what an imaging assay would count in these cells, by the same model."""
    counts = counts * _SHARE
    rates = counts + _SPILLOVER * rng.permutation(counts)
    return rng.poisson(rates * rng.lognormal(0, _EFFICIENCY, counts.shape[1]) + _BACKGROUND)


class WorkingSet:
    """The best columns of one or more views, side by side. A *place* is a position among them."""

    def __init__(self, sources: Sequence[Columns], ranked: Sequence[Indices], seed: int) -> None:
        self.is_imaged = any(source.is_imaged for source in sources)
        self._sources, self._rng = sources, np.random.default_rng([seed, 1])
        views = np.repeat(np.arange(len(sources)), list(map(len, ranked)))
        ranks = np.concatenate([np.arange(len(own)) for own in ranked])
        pairs = [(source.view, own) for source, own in zip(sources, ranked, strict=True)]
        is_included = np.concatenate([view.is_included[own] for view, own in pairs])
        is_copy = np.concatenate([~view.is_original[own] for view, own in pairs])
        order = np.lexsort((ranks, ~is_included))  # the views take turns
        #: For each place: the view, the column in it, and whether that is included or a near copy.
        self.views, self.columns = views[order], np.concatenate(ranked)[order]
        self.is_included, self.is_copy = is_included[order], is_copy[order]
        self.values = np.empty((sources[0].n_samples, 0), np.float32)  # of the first places

    def widen(self, size: int) -> None:
        """Let `values` hold at least this many columns, if there are so many."""
        held, n_threads = self.values.shape[1], self._sources[0].n_threads
        if not len(views := self.views[held:size]):
            return
        blocks = []
        for view in np.unique(views):
            source, columns = self._sources[view], self.columns[held:size][views == view]
            blocks.append(source.values(columns, self._rng))
            blocks[-1] *= np.float32(self._sources[0].deviation / source.deviation)
        if len(blocks) > 1:
            blocks = [np.hstack(blocks)[:, np.argsort(np.argsort(views, kind="stable"))]]
        old, new = self.values, np.empty((len(self.values), held + len(views)), np.float32)
        map_rows(lambda at: np.concatenate([old[at], blocks[0][at]], 1, new[at]), new, n_threads)
        self.values = new
