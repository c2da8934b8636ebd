"""Pseudo-labels: a matrix Y >= 0 with Y'Y = I, whose columns indicate clusters."""

import numpy as np
from scipy import linalg
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize

from cdmafs._core.types import Floats, Sparse
from cdmafs._system.pools import safe_after_fork

# The weight of the penalty that stands in for Y'Y = I, as in the code of RSFS's authors.
_ORTHOGONALITY = 1e8
# A multiplicative update cannot move an entry away from zero, so none starts there.
_START_OFFSET = 0.2


@safe_after_fork()
def initial_labels(cost: Floats, n_clusters: int) -> Floats:
    """Start Y by spectral clustering: k-means on the bottom eigenvectors of `cost`."""
    # A sample without links would cost nothing as a cluster of its own.
    unlinked = ~cost.any(axis=1)
    cost = cost + np.diag(unlinked * np.abs(cost.diagonal()).max())
    vectors = linalg.eigh(cost, subset_by_index=(0, n_clusters - 1))[1]
    # Pivoted QR picks nearly orthogonal rows as seeds, without randomness and in any row order.
    seeds = linalg.qr(vectors.T, mode="r", pivoting=True)[1][:n_clusters]
    points = normalize(vectors)
    clusters = KMeans(n_clusters, init=points[seeds]).fit_predict(points)
    return normalize(np.eye(n_clusters)[clusters] + _START_OFFSET, axis=0)


def update_labels(Y: Floats, quadratic: Sparse, linear: Floats) -> Floats:
    """Take a multiplicative step on ``tr(Y' quadratic Y) - 2 tr(Y' linear)`` and the penalty."""
    # Half the gradient is `down` - `up`, and neither has a negative entry.
    up = (-quadratic).maximum(0) @ Y + np.maximum(linear, 0) + _ORTHOGONALITY * Y
    down = quadratic.maximum(0) @ Y + np.maximum(-linear, 0) + _ORTHOGONALITY * Y @ (Y.T @ Y)
    return normalize(Y * np.sqrt(up / np.maximum(down, np.finfo(float).tiny)), axis=0)


def label_cost(Y: Floats, laplacian: Sparse) -> float:
    """Return tr(Y' laplacian Y) plus the penalty on Y'Y - I."""
    overlap = Y.T @ Y - np.eye(Y.shape[1])
    return np.vdot(Y, laplacian @ Y) + _ORTHOGONALITY / 2 * np.vdot(overlap, overlap)
