"""Find the columns that are equal, or nearly so, up to scale and sign, in linear time."""

import numpy as np

from cdmafs._compute.chunks import dense_block, map_rows
from cdmafs._compute.threads import map_threads
from cdmafs._core.arrays import or_one, unit_rows
from cdmafs._core.groups import center_within
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Floats, Indices, Mask
from cdmafs._kernels.entries import column_sums, row_sums

_LEAST_CORRELATION = 0.99
# Between a marker and its group's indicator. It is lower, since a sketch flatters two such markers.
_LEAST_WITH_GROUP = 0.96
# Two columns at the least correlation share a hash about half the time, so they get several tries.
_HASHES = 5
_ROUNDING = 64 * np.finfo(np.float32).eps  # of a correlation between sketches


def find_originals(view: Prepared, sketches: Floats, n_threads: int) -> Indices:
    """Return, for each column, one that it nearly copies within batches, or else itself.

    `sketches` has a row for each column: its projection on random, orthonormal, centred vectors.
    """
    X, batches, varies = view.values, view.batches, view.status != Status.CONSTANT
    rng, originals = np.random.default_rng(0), np.arange(X.shape[1])
    degrees = X.shape[0] - (1 if batches is None else batches.max() + 1)
    # Among few samples, some pairs of unrelated columns correlate this closely by chance.
    if X.shape[1] ** 2 * (1 - _LEAST_CORRELATION**2) ** ((degrees - 1) / 2) > 1 or not varies.any():
        return originals
    # With this many bits, few unrelated columns share a hash.
    varying, depth = np.flatnonzero(varies), sketches.shape[1]
    planes = rng.standard_normal((depth, _HASHES * (len(varying).bit_length() + 3)), np.float32)

    def hash_part(part: slice) -> Indices:
        return _hash(sketches.take(varying[part], 0), planes)

    hashes = np.hstack(map_rows(hash_part, sketches[: len(varying)], n_threads))
    lengths = np.sqrt(or_one(row_sums(sketches, np.ones(depth), n_threads, squares=True)))

    def correlate(first: Indices, second: Indices) -> Floats:
        products = np.einsum("ij,ij->i", sketches.take(first, 0), sketches.take(second, 0))
        return np.abs(products) / (lengths[first] * lengths[second])

    # The longest of near copies stands for them, and of equal ones the first. The sketches' lengths
    # have too few digits to tell equal from near, and would let the order of the columns decide.
    claims = np.log(or_one(column_sums(X, n_threads)[1])).round(7)

    def find_pairs(own: Indices) -> tuple[Indices, Indices]:
        others, best = _collisions(own, varying, claims)
        is_copy = correlate(others, best) > _LEAST_CORRELATION
        return others[is_copy], best[is_copy]

    for others, best in reversed(list(map_threads(find_pairs, list(hashes), n_threads))):
        originals[others] = best
    while (originals != (further := originals[originals])).any():
        originals = further

    # The cleanest markers of a group are as alike as copies, but for another reason: each is the
    # group's indicator plus noise of its own. Counted once, they would look like chance.
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    inexact = copies[correlate(copies, originals[copies]) < 1 - _ROUNDING]
    if len(inexact):
        firsts, which = np.unique(originals[inexact], return_inverse=True)
        block = dense_block(X, np.arange(X.shape[0]), firsts, n_threads)
        markers = inexact[_has_two_levels(block, batches)[which]]
        originals[markers] = markers
    return originals


def _hash(sketches: Floats, planes: Floats) -> Indices:
    """Encode which side of each plane a sketch is on, in a row for each set of planes.

    Its negative gets the same codes.
    """
    n_bits = planes.shape[1] // _HASHES
    sides = (planes.T @ sketches.T > 0).reshape(_HASHES, n_bits, -1)
    codes = np.zeros((_HASHES, len(sketches)), np.int32 if n_bits < 32 else np.int64)
    for bit in range(1, n_bits):
        codes *= 2
        codes += sides[:, bit] ^ sides[:, 0]
    return codes


def _collisions(hashes: Indices, columns: Indices, claims: Floats) -> tuple[Indices, Indices]:
    """Pair each column that shares its hash with the one of those that has the best claim."""
    # One sort of packed keys is several times faster than the stable argsort of `np.unique`.
    shift = len(claims).bit_length()
    keys = np.sort(hashes.astype(np.int64) << shift | columns)
    is_repeat = np.diff(keys >> shift, prepend=-1) == 0
    is_shared = is_repeat | np.roll(is_repeat, -1)
    columns, is_first = keys[is_shared] & (2**shift - 1), ~is_repeat[is_shared]
    starts, groups = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    is_best = claims[columns] == np.maximum.reduceat(claims[columns], starts)[groups]
    best = np.minimum.reduceat(np.where(is_best, columns, len(claims)), starts)[groups]
    return columns[columns != best], best[columns != best]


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
