"""The Laplacian score."""

import numpy as np
from scipy import sparse

from cdmafs._compute.workers import Workers
from cdmafs._core.records import Study
from cdmafs._core.types import Floats, Matrix, Sparse
from cdmafs._neighbors import neighbor_graph
from cdmafs.baselines._base import Baseline


class LaplacianScore(Baseline):
    """Keep the features that vary least between neighbours (He, Cai and Niyogi, 2005).

    Each view is handled alone. L is the Laplacian of its 0/1 neighbour graph and D holds the
    degrees. A feature f, less its D-weighted mean, has the Laplacian score ``f'Lf / f'Df``.

    Parameters
    ----------
    n_features_to_select, views, impute
        As in `cdmafs.CDMAFS`.
    n_neighbors : int, default=5
        The number of neighbours of each sample.
    scaling : {"unit", "auto", "standard", "tfidf", None}, default="unit"
        As in `cdmafs.CDMAFS`.

    Attributes
    ----------
    scores_ : list of ndarray of shape (n_features,)
        One minus the Laplacian score, so that higher is better: from -1 to 1, and -1 for a
        constant feature.
    selected_, ranking_, weights_ : list of ndarray
        As in `cdmafs.CDMAFS`. The weights are 0 or 1.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(60, 6))
    >>> X[:30, [1, 4]] += 8
    >>> LaplacianScore(2).fit(X).selected_
    [array([1, 4])]
    """

    def _score(self, study: Study) -> list[Floats]:
        matrices = [view.values for view in study.views]
        return [_smoothness(X, neighbor_graph(X, self.n_neighbors, Workers())) for X in matrices]


def _smoothness(X: Matrix, graph: Sparse) -> Floats:
    """Return each column's correlation between the two ends of an edge."""
    edges = graph.astype(float) / max(graph.nnz, 1)
    degrees = edges.sum(axis=1)
    if not sparse.issparse(X):
        X = X - degrees @ X  # a large offset would cancel the variance away
    mean, mean_square = degrees @ X, degrees @ X**2
    variance = mean_square - mean**2
    covariance = (X * (edges @ X)).sum(axis=0) - mean**2
    varies = variance > 1e-12 * mean_square
    return np.divide(covariance, variance, out=np.full(X.shape[1], -1.0), where=varies)
