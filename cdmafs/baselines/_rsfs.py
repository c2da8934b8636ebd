"""Robust spectral feature selection."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from sklearn.preprocessing import normalize

from cdmafs._core.types import Matrix, Sparse
from cdmafs.baselines import _base
from cdmafs.baselines._base import IterativeBaseline, Steps, reweighted_ridge, row_lengths


@dataclass(eq=False, repr=False, kw_only=True)
class RSFS(IterativeBaseline):
    """Keep the features that predict spectral clusters, outliers aside (Shi, Du and Shen, 2014).

    For each view alone, minimise
    ``tr(Y'LY) + alpha |Y - XW - Z|^2 + beta |W|_21 + nu |Z|_1`` subject to Y >= 0 and Y'Y = I.
    L is the Laplacian of a heat-kernel neighbour graph, and Z absorbs errors in the
    pseudo-labels Y.

    Parameters
    ----------
    n_features_to_select, n_clusters, n_neighbors, n_iter, scaling, views, impute
        As in `UDFS`.
    alpha : float, default=1.0
        The weight of the regression.
    beta : float, default=1.0
        The weight of row sparsity.
    nu : float, default=1.0
        The price of treating a pseudo-label as an error.

    Attributes
    ----------
    scores_, selected_, ranking_, weights_, history_
        As in `UDFS`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(60, 6))
    >>> X[:30, 1] += 8
    >>> X[30:, 4] += 8
    >>> RSFS(2, n_clusters=2).fit(X).selected_
    [array([1, 4])]
    """

    alpha: float = 1.0
    beta: float = 1.0
    nu: float = 1.0

    def _solve(self, views: list[Matrix]) -> Steps:
        [X] = views
        L = _heat_laplacian(X, self.n_neighbors)
        quadratic = L + self.alpha * sparse.eye_array(X.shape[0])
        threshold = self.nu / (2 * self.alpha)
        Y = _base.initial_labels(L.toarray(), self.n_clusters)
        W, Z = None, np.zeros_like(Y)
        while True:
            W = reweighted_ridge(X, Y - Z, self.beta / self.alpha, W)
            fitted = X @ W
            Z = Y - fitted - np.clip(Y - fitted, -threshold, threshold)
            Y = _base.update_labels(Y, quadratic, self.alpha * (fitted + Z))
            loss = self.alpha * np.sum((Y - fitted - Z) ** 2) + self.nu * np.abs(Z).sum()
            yield _base.label_cost(Y, L) + loss + self.beta * row_lengths(W).sum(), [W]


def _heat_laplacian(X: Matrix, n_neighbors: int) -> Sparse:
    """Return the Laplacian of S + S', where S is the heat-kernel graph with rows that sum to 1."""
    around = _base.find_neighborhoods(X, n_neighbors)
    weights = np.zeros_like(around.kernel)
    weights[:, 0, 1:] = around.kernel[:, 0, 1:]
    graph = around.assemble(weights)
    S = normalize(graph.maximum(graph.T), norm="l1")
    return sparse.csr_array(csgraph.laplacian(S + S.T))
