"""Find the columns that are equal, or nearly so, up to scale and sign, in linear time."""

import numpy as np

from cdmafs._compute.products import times_dense, transpose_times_dense
from cdmafs._compute.subspace import centered_basis
from cdmafs._core.arrays import unit_rows, varying_columns
from cdmafs._core.records import Scaled
from cdmafs._core.types import Indices

_LEAST_CORRELATION = 0.99
# A random projection of this many rows keeps a near copy's distance to within about a tenth.
_SKETCH_ROWS = 48
# Two columns at the least correlation share a hash about half the time, so they get several tries.
_HASHES = 5
# In a sample of the rows, columns with fewer non-zero values than this agree by chance.
_LEAST_SAMPLED = 5


def find_originals(view: Scaled, n_threads: int) -> Indices:
    """Return, for each column, the first column that it is a near copy of, or else itself."""
    X, varies = view.values, view.varies
    if view.sampled is not None:
        X = view.sampled
        varies = varies & varying_columns(X) & ((X != 0).sum(axis=0) >= _LEAST_SAMPLED)
    rng, originals = np.random.default_rng(0), np.arange(X.shape[1])
    n = X.shape[0]
    # Among few samples, some pairs of unrelated columns correlate this closely by chance.
    if X.shape[1] ** 2 * (1 - _LEAST_CORRELATION**2) ** ((n - 2) / 2) > 1:
        return originals
    mixing = centered_basis(rng.standard_normal((n, _SKETCH_ROWS), dtype=np.float32), n_threads)
    columns = np.flatnonzero(varies)
    sketches = unit_rows(transpose_times_dense(X, mixing, n_threads)[columns])
    # With this many bits, few unrelated columns share a hash.
    n_bits = len(originals).bit_length() + 3
    for _ in range(_HASHES):
        sides = (
            times_dense(sketches, rng.standard_normal((sketches.shape[1], n_bits)), n_threads) > 0
        )
        hashes = (sides ^ sides[:, :1]) @ (1 << np.arange(n_bits))
        _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
        later = np.flatnonzero(firsts[groups] != np.arange(len(columns)))
        earlier = firsts[groups[later]]
        correlations = np.einsum("ij,ij->i", sketches[later], sketches[earlier])
        is_copy = np.abs(correlations) > _LEAST_CORRELATION
        if is_copy.any():
            originals[columns[later[is_copy]]] = columns[earlier[is_copy]]
            originals = originals[originals]
            is_left = originals[columns] == columns
            columns, sketches = columns[is_left], sketches[is_left]
    return originals
