"""Multi-view feature selection from shared spectral pseudo-labels."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cdmafs._compute.workers import Workers
from cdmafs._core.types import Matrix
from cdmafs._neighbors import neighbor_graph
from cdmafs.baselines import _base
from cdmafs.baselines._base import IterativeBaseline, Steps, reweighted_ridge, row_lengths


@dataclass(eq=False, repr=False, kw_only=True)
class MVFS(IterativeBaseline):
    """Keep the features that predict clusters shared by all views (after Tang et al., 2013).

    Minimise the sum over the views v of
    ``tr(Y' L_v Y) + alpha (|X_v W_v - Y|^2 + beta |W_v|_21)`` subject to Y >= 0 and Y'Y = I.
    L_v is the normalised Laplacian of view v's 0/1 neighbour graph.

    This is a reconstruction: it has not been checked against the authors' paper or code.

    Parameters
    ----------
    n_features_to_select, n_clusters, n_neighbors, n_iter, scaling, views, impute
        As in `UDFS`.
    alpha : float, default=1.0
        The weight of the regressions against the graphs.
    beta : float, default=1.0
        The weight of row sparsity within a regression.

    Attributes
    ----------
    scores_, selected_, ranking_, weights_, history_
        As in `UDFS`. The views share one objective, so their histories are equal.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(60, 12))
    >>> X[:30, [1, 6]] += 8
    >>> X[30:, [4, 8]] += 8
    >>> MVFS(2, n_clusters=2).fit([X[:, :6], X[:, 6:]]).selected_
    [array([1, 4]), array([0, 2])]
    """

    alpha: float = 1.0
    beta: float = 1.0
    _is_multi_view = True

    def _solve(self, views: list[Matrix]) -> Steps:
        graphs = [neighbor_graph(X, self.n_neighbors, Workers()).astype(float) for X in views]
        L = sparse.csr_array(sum(csgraph.laplacian(graph, normed=True) for graph in graphs))
        quadratic = L + self.alpha * len(views) * sparse.eye_array(L.shape[0])
        Y = _base.initial_labels(L.toarray(), self.n_clusters)
        Ws = [reweighted_ridge(X, Y, self.beta) for X in views]
        while True:
            fitted = np.array([X @ W for X, W in zip(views, Ws, strict=True)])
            Y = _base.update_labels(Y, quadratic, self.alpha * fitted.sum(axis=0))
            loss = np.sum((fitted - Y) ** 2) + self.beta * row_lengths(np.vstack(Ws)).sum()
            yield _base.label_cost(Y, L) + self.alpha * loss, Ws
            Ws = [reweighted_ridge(X, Y, self.beta, W) for X, W in zip(views, Ws, strict=True)]
