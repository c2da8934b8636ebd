"""Find the columns that are equal, or nearly so, up to scale and sign, in linear time."""


import numpy as np

from cdmafs._compute.chunks import dense_block
from cdmafs._core.arrays import or_one, unit_rows
from cdmafs._core.groups import center_within
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Floats, Indices, Mask
from cdmafs._kernels.entries import column_sums
from cdmafs._kernels.hashing import match_parallel

_LEAST_CORRELATION = 0.99
# Between a marker and its group's indicator. It is lower, since a sketch flatters two such markers.
_LEAST_WITH_GROUP = 0.96
# Two columns at the least correlation share a hash about half the time, so they get several tries.
_HASHES = 8
_ROUNDING = 64 * np.finfo(np.float32).eps  # of a correlation between sketches


def find_originals(view: Prepared, sketches: Floats, n_threads: int) -> Indices:
    """Return, for each column, one that it nearly copies within batches, or else itself.

    `sketches` has a row for each column: its projection on random, orthonormal, centred vectors.
    """
    X, batches, varies = view.values, view.batches, view.status != Status.CONSTANT
    originals = np.arange(X.shape[1])
    degrees = X.shape[0] - (1 if batches is None else batches.max() + 1)
    # Among few samples, some pairs of unrelated columns correlate this closely by chance.
    if X.shape[1] ** 2 * (1 - _LEAST_CORRELATION**2) ** ((degrees - 1) / 2) > 1 or not varies.any():
        return originals
    # The longest of near copies stands for them, and of equal ones the first. The sketches' lengths
    # have too few digits to tell equal from near, and would let the order of the columns decide.
    claims = np.log(or_one(column_sums(X, n_threads)[1])).round(7)
    found = match_parallel(
        sketches, np.flatnonzero(varies), claims, _LEAST_CORRELATION, _HASHES, n_threads
    )
    for best in found[::-1]:
        np.copyto(originals, best, where=best >= 0)
    while (originals != (further := originals[originals])).any():
        originals = further

    # The cleanest markers of a group are as alike as copies, but for another reason: each is the
    # group's indicator plus noise of its own. Counted once, they would look like chance.
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    pairs = (unit_rows(sketches[columns]) for columns in (copies, originals[copies]))
    inexact = copies[np.abs(np.einsum("ij,ij->i", *pairs)) < 1 - _ROUNDING]
    if len(inexact):
        firsts, which = np.unique(originals[inexact], return_inverse=True)
        block = dense_block(X, np.arange(X.shape[0]), firsts, n_threads)
        markers = inexact[_has_two_levels(block, batches)[which]]
        originals[markers] = markers
    return originals


def _has_two_levels(X: Floats, batches: Indices | None) -> Mask:
    """Tell which columns nearly copy the indicator of a group, of at least the root of n rows."""
    least = np.sqrt(X.shape[0])
    is_split = (X != 0).sum(axis=0) >= least
    centered = center_within(X[:, is_split], batches)
    is_above = centered > 0
    indicators = unit_rows(center_within(is_above.astype(np.float32), batches).T)
    correlations = np.einsum("ij,ij->i", unit_rows(centered.T), indicators, dtype=np.float64)
    sizes = np.minimum(is_above.sum(axis=0), (~is_above).sum(axis=0))
    is_split[np.flatnonzero(is_split)] = (correlations > _LEAST_WITH_GROUP) & (sizes >= least)
    return is_split
