"""Judge every column of a view against a thin target, in one pass, and keep a working set."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cdmafs._compute.chunks import measure_columns
from cdmafs._compute.moments import moments
from cdmafs._compute.subspace import center
from cdmafs._core.arrays import largest, or_one
from cdmafs._core.groups import center_within
from cdmafs._core.types import Floats, Indices, Mask, Matrix

# A column is eligible if it follows the target at least this closely, relative to the d-th best.
# Noise follows it a little too, and could otherwise outbid a marker that is charged for redundancy.
_LEAST_CLOSENESS = 0.3
_WORKING_SET = 2000
# What stays of a component of the target that no column of the view follows.
_LEAST_KEPT = 0.01
# A column differs between batches if they leave it less than this share of its variance.
_UNSHIFTED = 0.8


@dataclass(frozen=True)
class Screen:
    """A view's columns under a linear kernel. For target factors F, the graph is F F'."""

    factors: Floats
    relevance: Floats  # |F'x|^2 for each column x, and any credit for its variance
    scatter: Floats  # its sum of squares about its mean
    within: Floats  # the same about its batches' means
    closeness: Floats  # |F'x|^2 over the latter, which does not depend on the column's scale
    by_chance: float  # a closeness that no unrelated column is likely to reach
    is_batch_only: Mask  # whether it differs between batches, and follows nothing else

    def working_set(self, budget: int, candidates: Mask, is_original: Mask) -> Indices:
        """Return the most relevant eligible columns, at least `budget` of them, ascending."""
        among_all, among_originals = (
            _kth_largest(self.closeness[kept], budget)
            for kept in (candidates, is_original & candidates)
        )
        # Without copies the two are equal, and the bar is 0.3 of the d-th best closeness. If copies
        # of one strong column fill the first d places, that would bar every weaker marker. The bar
        # then drops to 0.3 of the d-th best distinct column, but not below 0.09 of the d-th best of
        # all, nor into the noise.
        typical = float(np.median(self.closeness[candidates & is_original]))
        noise = max(self.by_chance, typical / _LEAST_CLOSENESS)
        lowest, highest = _LEAST_CLOSENESS**2 * among_all, _LEAST_CLOSENESS * among_all
        bar = max(_LEAST_CLOSENESS * among_originals, min(max(noise, lowest), highest))
        return self._best(candidates & (self.closeness >= bar), is_original, 2 * budget)

    def informative(self, candidates: Mask, is_original: Mask) -> Indices:
        """Return the most relevant columns that beat chance, or else the closest, ascending."""
        bar = min(self.by_chance, self.closeness[candidates].max())
        return self._best(candidates & (self.closeness >= bar), is_original, 0)

    def _best(self, is_eligible: Mask, is_original: Mask, least_room: int) -> Indices:
        eligible, room = np.flatnonzero(is_eligible), max(_WORKING_SET, least_room)
        return np.sort(eligible[largest(is_original[eligible] * 1, room, self.relevance[eligible])])


def screen(
    X: Matrix, factors: Floats, batches: Indices | None, variance_credit: float, n_threads: int
) -> Screen:
    """Measure each column against the components of the target that the view can follow.

    The target is centred within batches. So a column's differences between batches earn nothing.
    They do not make it ineligible, but forward selection charges for them as for other variance.
    """
    n, width = X.shape
    factors = center_within(factors, batches)
    sizes = np.einsum("ij,ij->j", factors, factors, dtype=np.float64)
    columns = moments(X, factors, batches, n_threads)
    scatter, overlaps = columns.scatter, np.square(columns.products)
    # A component that another view sees, and this one does not, would only add noise. Here is the
    # largest squared correlation with each, against the largest that chance gives.
    best = (overlaps / or_one(columns.within).astype(np.float32)[:, None]).max(axis=0, initial=0)
    best = best / or_one(sizes)
    chance = 2 * np.log(width * max(len(sizes), 1)) / n
    kept = np.clip(best / or_one(chance) - 1, _LEAST_KEPT, 1)
    relevance, sizes = (overlaps @ kept.astype(np.float32)).astype(np.float64), sizes * kept
    # Laurent and Massart's bound on a weighted sum of squared normals, for `width` tries.
    tail = np.log(width)
    bound = sizes.sum() + 2 * np.sqrt(tail * sizes @ sizes) + 2 * tail * sizes.max(initial=0)
    factors *= np.sqrt(kept).astype(np.float32)
    credit = variance_credit * sizes.sum() / max(len(sizes), 1) * columns.within
    closeness = relevance / or_one(columns.within)
    by_chance = float(bound / n)
    degrees = n - 1 if batches is None else n - 1 - batches.max()
    # A column without batch effects keeps as much of its scatter as of the degrees of freedom.
    is_shifted = columns.within < _UNSHIFTED * scatter * degrees / (n - 1)
    is_batch_only = is_shifted & (closeness <= by_chance)
    return Screen(
        factors, relevance + credit, scatter, columns.within, closeness, by_chance, is_batch_only
    )


def curved_closeness(X: Matrix, factors: Floats, n_threads: int) -> Floats:
    """Return the closeness of each column's square.

    A feature may help only non-linearly, as a coordinate of concentric rings does. Its linear
    relevance, the first term of the RBF alignment's series in its weight, is then zero. The second
    term is the relevance of its square.
    """
    factors = center(factors)

    def closeness(X: Matrix, n_threads: int) -> Floats:
        X = X if sparse.issparse(X) else center(X)
        squares = moments(X * X, factors, None, n_threads)
        return np.square(squares.products).sum(axis=1) / or_one(squares.scatter)

    return measure_columns(closeness, X, n_threads)


def _kth_largest(values: Floats, k: int) -> float:
    return float(np.partition(values, -k)[-k]) if k <= len(values) else 0.0
