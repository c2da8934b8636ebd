"""Unsupervised discriminative feature selection."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from sklearn.utils.extmath import safe_sparse_dot

from cdmafs._compute.moments import survey
from cdmafs._core.types import Floats, Matrix, Sparse
from cdmafs.baselines import _base
from cdmafs.baselines._base import IterativeBaseline, Steps

# Each inverse iteration lowers the objective, so their number only trades time for progress.
_N_INVERSE_ITERATIONS = 10


@dataclass(eq=False, repr=False, kw_only=True)
class UDFS(IterativeBaseline):
    """Keep the features that best tell local groups apart (Yang et al., 2011).

    For each view alone, minimise ``tr(W'X'AXW) + gamma |W|_21`` subject to W'W = I. The norm sums
    the lengths of W's rows. A sums ``H (H N N' H + ridge I)^-1 H`` over the samples, where N holds
    a sample and its neighbours, and H centres them. Constant features score 0.

    Parameters
    ----------
    n_features_to_select, n_neighbors, scaling, views, impute
        As in `LaplacianScore`.
    n_clusters : int, default=8
        The number of columns of W.
    n_iter : int, default=20
        The number of iterations.
    gamma : float, default=1.0
        The weight of row sparsity.
    ridge : float, default=1.0
        The regulariser of each neighbourhood's scatter.

    Attributes
    ----------
    scores_ : list of ndarray of shape (n_features,)
        The length of each feature's row of W.
    selected_, ranking_, weights_ : list of ndarray
        As in `LaplacianScore`.
    history_ : list of ndarray of shape (n_iter,)
        For each view, the objective after each iteration.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(60, 6))
    >>> X[:, [1, 4]] = np.repeat([[9, 0], [0, 9]], 30, axis=0)
    >>> UDFS(2, n_clusters=2, scaling=None).fit(X).selected_
    [array([1, 4])]
    """

    gamma: float = 1.0
    ridge: float = 1.0

    def _solve(self, views: list[Matrix]) -> Steps:
        [view] = views
        A = _local_scatter(view, self.n_neighbors, self.ridge)
        # A constant column has no scatter, so it would win. One stays if all are constant.
        varies = survey(view, 1).varies
        varying = np.flatnonzero(varies) if varies.any() else np.array([0])
        X, coefficients = view[:, varying], np.zeros((view.shape[1], self.n_clusters))
        n_samples, n_features = X.shape
        AX = A @ X
        # A square W has rows of equal length, and would rank nothing.
        rank = min(self.n_clusters, max(n_features - 1, 1))
        W = np.zeros((n_features, rank))
        W[np.argsort((X * AX).sum(axis=0), kind="stable")[:rank], range(rank)] = 1
        M = safe_sparse_dot(X.T, AX, dense_output=True) if n_features <= n_samples else None
        diagonal = np.full(n_features, float(self.gamma))
        while True:
            if M is None:
                W = _inverse_iteration(X, A, diagonal, W)
            else:
                W = linalg.eigh(M + np.diag(diagonal), subset_by_index=(0, rank - 1))[1]
            lengths = _base.row_lengths(W)
            diagonal = self.gamma / (2 * lengths)
            coefficients[varying, :rank] = W
            yield np.vdot(X @ W, AX @ W) + self.gamma * lengths.sum(), [coefficients]


def _local_scatter(X: Matrix, n_neighbors: int, ridge: float) -> Sparse:
    """Return the matrix A of the objective in `UDFS`."""
    around = _base.find_neighborhoods(X, n_neighbors)
    identity, present = np.eye(around.members.shape[1]), around.present[:, :, None]
    H = present * (identity - around.present[:, None, :] / present.sum(axis=1, keepdims=True))
    centered_gram = H @ around.squared_distances @ H / -2
    # Beside large values the ridge is lost to rounding, and the block is singular.
    return around.assemble(H @ np.linalg.pinv(centered_gram + ridge * identity, hermitian=True) @ H)


def _inverse_iteration(X: Matrix, A: Sparse, diagonal: Floats, W: Floats) -> Floats:
    """Move W towards the bottom eigenvectors of ``X'AX + diag(diagonal)``.

    Woodbury's identity applies that D x D matrix's inverse through one n x n factorisation.
    """
    scaled = _base.scale_columns(X, 1 / diagonal)
    gram = safe_sparse_dot(scaled, X.T, dense_output=True)
    factors = linalg.lu_factor(np.eye(len(gram)) + A @ gram)
    for _ in range(_N_INVERSE_ITERATIONS):
        correction = scaled.T @ linalg.lu_solve(factors, A @ (scaled @ W), check_finite=False)
        W = np.linalg.qr(W / diagonal[:, None] - correction)[0]
    return W
