"""Find the columns that are equal, or nearly so, up to scale and sign, in linear time."""

import numpy as np

from cdmafs._core.arrays import center_within, or_one, to_dense, unit_rows
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Floats, Indices, Mask
from cdmafs._kernels.entries import column_sums
from cdmafs._kernels.hashing import match_parallel
from cdmafs._kernels.rows import take_block

_LEAST_CORRELATION = 0.99
# Two columns at the least correlation share a hash about half the time, so they get several tries.
_HASHES = 8
_ROUNDING = 64 * np.finfo(np.float32).eps  # of a correlation between sketches
_MOST_VALUES = 2**21  # of the near copies that are read at a time


def find_originals(view: Prepared, sketches: Floats, n_threads: int) -> Indices:
    """Return, for each column, one that it nearly copies within batches, or else itself.

    `sketches` has a row for each column: its projection on random, orthonormal, centred vectors.
    """
    X, batches, varies = view.values, view.batches, view.status != Status.CONSTANT
    degrees = X.shape[0] - (1 if batches is None else batches.max() + 1)
    # Among few samples, some pairs of unrelated columns correlate this closely by chance.
    if X.shape[1] ** 2 * (1 - _LEAST_CORRELATION**2) ** ((degrees - 1) / 2) > 1 or not varies.any():
        return np.arange(X.shape[1])
    # The longest of near copies stands for them, and of equal ones the first. The sketches' lengths
    # have too few digits to tell equal from near, and would let the order of the columns decide.
    claims = np.log(or_one(column_sums(X, n_threads)[1])).round(7)
    originals = _match(sketches, np.flatnonzero(varies), claims, n_threads)
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    inexact = copies[_cosines(sketches[copies], sketches[originals[copies]]) < 1 - _ROUNDING]
    if not len(inexact):
        return originals
    parts = np.array_split(inexact, len(inexact) * X.shape[0] // _MOST_VALUES + 1)
    are_copies = [_are_copies(view, np.stack([part, originals[part]]), n_threads) for part in parts]

    # The others may still copy each other, which shows in what their false match leaves of them.
    others = inexact[~np.concatenate(are_copies)]
    own, axes = sketches[others], unit_rows(sketches[originals[others]])
    residuals = own - axes * np.einsum("ij,ij->i", own, axes)[:, None]
    found = _match(residuals, np.arange(len(others)), claims[others], n_threads)
    is_copy = _cosines(own, own[found]) > _LEAST_CORRELATION
    originals[others] = np.where(is_copy, others[found], others)
    return originals


def _match(sketches: Floats, columns: Indices, claims: Floats, n_threads: int) -> Indices:
    """Follow these columns from each sketch to a parallel one of better claim, to the end."""
    originals = np.arange(len(sketches))
    for best in match_parallel(sketches, columns, claims, _LEAST_CORRELATION, _HASHES, n_threads):
        np.copyto(originals, best, where=best >= 0)
    while (originals != (further := originals[originals])).any():
        originals = further
    return originals


def _are_copies(view: Prepared, pairs: Indices, n_threads: int) -> Mask:
    """Judge pairs by their values, since a sketch flatters columns that share strong structure."""
    X, (columns, places) = view.values, np.unique(pairs, return_inverse=True)
    block = take_block(X, None, columns, n_threads) if view.recipe else to_dense(X[:, columns])
    centered = center_within(block, view.batches)
    copies, originals = places.reshape(pairs.shape)
    is_near = _cosines(centered.T[copies], centered.T[originals]) > _LEAST_CORRELATION

    # The cleanest markers of a group are as alike as copies, but for another reason: each is the
    # group's indicator plus noise of its own. Counted once, they would look like chance.
    is_above, least = centered > 0, np.sqrt(len(block))
    indicators = center_within(is_above.astype(np.float32), view.batches)
    size = np.min([is_above.sum(axis=0), (~is_above).sum(axis=0), (block != 0).sum(axis=0)], axis=0)
    is_marker = (size >= least) & (_cosines(centered.T, indicators.T) > _LEAST_CORRELATION)
    return is_near & ~is_marker[originals]


def _cosines(first: Floats, second: Floats) -> Floats:
    return np.abs(np.einsum("ij,ij->i", unit_rows(first), unit_rows(second), dtype=np.float64))
