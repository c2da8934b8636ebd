"""Find the columns that are equal, or nearly so, up to scale and sign, in linear time."""

import numpy as np

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._compute.products import transpose_times_dense
from cdmafs._compute.subspace import centered_basis
from cdmafs._core.arrays import or_one, to_dense, unit_rows
from cdmafs._core.groups import center_within
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Floats, Indices, Mask, Matrix

_LEAST_CORRELATION = 0.99
# Between a marker and its group's indicator. It is lower, since a sketch flatters two such markers.
_LEAST_WITH_GROUP = 0.96
# A random projection of this many rows keeps a near copy's distance to within about a tenth.
_SKETCH_ROWS = 48
# Two columns at the least correlation share a hash about half the time, so they get several tries.
_HASHES = 5
_ROUNDING = _SKETCH_ROWS * np.finfo(np.float32).eps


def find_originals(view: Prepared, mixing: Floats, n_threads: int) -> Indices:
    """Return, for each column, one that it nearly copies within batches, or else itself.

    `mixing` is random, with a row for each of the view's.
    """
    X, batches, varies = view.values, view.batches, view.status != Status.CONSTANT
    rng, originals = np.random.default_rng(0), np.arange(X.shape[1])
    degrees = X.shape[0] - (1 if batches is None else batches.max() + 1)
    # Among few samples, some pairs of unrelated columns correlate this closely by chance.
    if X.shape[1] ** 2 * (1 - _LEAST_CORRELATION**2) ** ((degrees - 1) / 2) > 1:
        return originals
    mixing = centered_basis(center_within(mixing[:, :_SKETCH_ROWS], batches), n_threads)
    sketches = transpose_times_dense(X, mixing, n_threads)
    # The longest of near copies stands for them, and of equal ones the first.
    lengths = np.einsum("ij,ij->i", sketches, sketches, dtype=np.float64)[varies]
    ranked = np.argsort(-np.log(or_one(lengths)).round(4), kind="stable")
    sketches = unit_rows(sketches)
    originals = _match(sketches, np.flatnonzero(varies)[ranked], rng, n_threads)

    # The cleanest markers of a group are as alike as copies, but for another reason: each is the
    # group's indicator plus noise of its own. Counted once, they would look like chance.
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    correlations = np.einsum("ij,ij->i", sketches[copies], sketches[originals[copies]])
    inexact = copies[np.abs(correlations) < 1 - _ROUNDING]
    if len(inexact):
        firsts, which = np.unique(originals[inexact], return_inverse=True)
        markers = inexact[_has_two_levels(X[:, firsts], batches)[which]]
        originals[markers] = markers
    return originals


def _match(sketches: Floats, columns: Indices, rng: np.random.Generator, n_threads: int) -> Indices:
    """Point each of these columns to the first whose sketch is close to its own, by hashing."""
    originals, sketches = np.arange(len(sketches)), sketches[columns]
    if not sketches.size:
        return originals
    # With this many bits, few unrelated columns share a hash.
    n_bits = len(originals).bit_length() + 3
    for _ in range(_HASHES):
        planes = rng.standard_normal((sketches.shape[1], n_bits))
        later, earlier = _repeats(_hash(sketches, planes, n_threads))
        correlations = np.einsum("ij,ij->i", sketches[later], sketches[earlier])
        is_copy = np.abs(correlations) > _LEAST_CORRELATION
        if is_copy.any():
            originals[columns[later[is_copy]]] = columns[earlier[is_copy]]
            originals = originals[originals]
            is_left = originals[columns] == columns
            columns, sketches = columns[is_left], sketches[is_left]
    return originals


def _hash(sketches: Floats, planes: Floats, n_threads: int) -> Indices:
    """Encode which side of each plane a sketch is on. Its negative gets the same code."""
    planes, n_bits = planes.astype(np.float32), planes.shape[1]
    powers = 2.0 ** np.arange(n_bits)

    def number(chunk: Chunk) -> Floats:
        return (chunk.values @ planes > 0) @ powers

    hashes = Chunks(sketches, n_threads).stack(number).astype(np.int64)
    return np.minimum(hashes, 2**n_bits - 1 - hashes)


def _repeats(hashes: Indices) -> tuple[Indices, Indices]:
    """Return the positions whose hash came before, and where it came first."""
    # One sort of packed keys is several times faster than the stable argsort of `np.unique`.
    count = len(hashes)
    values, positions = np.divmod(np.sort(hashes * count + np.arange(count)), count)
    is_first = np.diff(values, prepend=-1) != 0
    return positions[~is_first], positions[is_first][np.cumsum(is_first)[~is_first] - 1]


def _has_two_levels(X: Matrix, batches: Indices | None) -> Mask:
    """Tell which columns nearly copy the indicator of a group, of at least the root of n rows."""
    least = np.sqrt(X.shape[0])
    is_split = (X != 0).sum(axis=0) >= least
    centered = center_within(to_dense(X[:, is_split]), batches)
    is_above = centered > 0
    indicators = unit_rows(center_within(is_above.astype(np.float32), batches).T)
    correlations = np.einsum("ij,ij->i", unit_rows(centered.T), indicators, dtype=np.float64)
    sizes = np.minimum(is_above.sum(axis=0), (~is_above).sum(axis=0))
    is_split[np.flatnonzero(is_split)] = (correlations > _LEAST_WITH_GROUP) & (sizes >= least)
    return is_split
