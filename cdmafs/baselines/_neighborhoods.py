"""Each sample's surroundings, for the methods that fit a small model there."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from sklearn.metrics import euclidean_distances

from cdmafs._compute.workers import Workers
from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse
from cdmafs._neighbors.search import nearest_neighbors


@dataclass(frozen=True)
class Neighborhoods:
    """Each sample followed by its k nearest neighbours."""

    members: Indices  # (n, k + 1)
    present: Mask  # (n, k + 1), false where a sample has too few neighbours
    squared_distances: Floats  # (n, k + 1, k + 1), between the members
    kernel: Floats  # the same shape: Gaussian, as wide as the view's mean distance; 0 if absent

    def assemble(self, blocks: Floats) -> Sparse:
        """Sum one (k + 1) x (k + 1) block per sample into the rows and columns of its members."""
        rows, columns = np.broadcast_arrays(self.members[:, :, None], self.members[:, None, :])
        kept = _both(self.present)
        shape = (len(blocks), len(blocks))
        return sparse.csr_array((blocks[kept], (rows[kept], columns[kept])), shape=shape)


def find_neighborhoods(X: Matrix, n_neighbors: int) -> Neighborhoods:
    """Return the neighbourhood of each row."""
    neighbors, _ = nearest_neighbors(X, min(n_neighbors, X.shape[0] - 1), Workers())
    members = np.column_stack([np.arange(X.shape[0]), neighbors])
    present = members >= 0
    # A large offset would cancel the distances away.
    distances = euclidean_distances(X if sparse.issparse(X) else X - X.mean(axis=0))
    local = distances[members[:, :, None], members[:, None, :]]
    linked = present[:, 1]
    width = distances[np.ix_(linked, linked)].mean() if linked.any() else 0.0
    kernel = _both(present) * np.exp(-((local / (width or 1.0)) ** 2) / 2)
    return Neighborhoods(members, present, local**2, kernel)


def _both(present: Mask) -> Mask:
    return present[:, :, None] & present[:, None, :]
