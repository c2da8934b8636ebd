"""Find held-out samples' neighbours among the fitted ones, and judge them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from cdmafs._compute.products import times_dense
from cdmafs._core.arrays import or_one, row_chunks, to_dense
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._select.neighborhood import RIDGE

N_NEIGHBORS = 5


def nearest(X: Matrix, held_out: Indices, fitted: Indices, n_threads: int) -> Indices:
    """Return each held-out row's nearest fitted rows, as places among those, by centred cosine."""
    known, asked = X[fitted], X[held_out]
    mean = np.asarray(known.mean(axis=0), np.float32)
    offsets = known @ mean - mean @ mean / 2
    lengths = np.maximum((known * known).sum(axis=1) - 2 * offsets, 0)
    # As in a panel's kernel. Without it, one or two features would give only a sign or an angle.
    ridge = RIDGE * lengths.mean()
    scales = or_one(np.sqrt(lengths + ridge)).astype(np.float32)
    found = []
    shape = np.broadcast_to(0, (len(held_out), max(X.shape[1], len(fitted))))
    for rows in row_chunks(shape, 2**22):
        block = to_dense(asked[rows]) - mean
        products = (
            times_dense(known, block.T, n_threads).T if sparse.issparse(X) else block @ known.T
        )
        cosines = (products + (ridge - block @ mean)[:, None]) / scales
        found.append(np.argpartition(cosines, -N_NEIGHBORS, axis=1)[:, -N_NEIGHBORS:].copy())
    return np.concatenate(found)


class TrueDistances:
    """The distances from held-out samples to the fitted ones, in the whole data's components."""

    def __init__(self, held_out: Floats, fitted: Floats) -> None:
        squares = np.square(held_out).sum(axis=1)[:, None] + np.square(fitted).sum(axis=1)
        self._distances = np.sqrt(np.maximum(squares - 2 * held_out @ fitted.T, 0))

    def preserved(self, neighbors: Indices) -> float:
        """Place these neighbours' mean distance between that of all, 0, and of the nearest, 1."""
        found = np.take_along_axis(self._distances, neighbors[: len(self._distances)], 1).mean()
        chance, best = self._ends
        return float(np.clip((chance - found) / (chance - best), 0, 1)) if chance > best else 0.0

    @cached_property
    def _ends(self) -> tuple[float, float]:
        best = np.partition(self._distances, N_NEIGHBORS - 1, axis=1)[:, :N_NEIGHBORS]
        return float(self._distances.mean()), float(best.mean())


def count_votes(own: Indices, neighbors: Indices, n_groups: int) -> Floats:
    """Count how often a sample of each group, by row, has a neighbour of each. -1 is no group."""
    own = np.broadcast_to(own[:, None], neighbors.shape)
    pairs = (own * n_groups + neighbors)[(own >= 0) & (neighbors >= 0)]
    return np.bincount(pairs, minlength=n_groups**2).reshape(n_groups, n_groups).astype(float)


def balanced_accuracy(votes: Floats) -> float:
    """Return the share of neighbours that are of a sample's own group, averaged over the groups."""
    totals = votes.sum(axis=1)
    return (
        float(np.mean(votes.diagonal()[totals > 0] / totals[totals > 0]))
        if totals.any()
        else np.nan
    )
