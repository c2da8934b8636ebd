"""Each building block against its formula, written the slow way."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist
from sklearn.linear_model import MultiTaskLasso

from cdmafs._compute.workers import Workers
from cdmafs._neighbors import neighbor_graph
from cdmafs.baselines import MVFS, MVUFS, RSFS, UDFS, LaplacianScore, _base
from cdmafs.baselines._base import reweighted_ridge
from cdmafs.baselines._mvufs import _local_error
from cdmafs.baselines._rsfs import _heat_laplacian
from cdmafs.baselines._udfs import _inverse_iteration, _local_scatter


@pytest.fixture(params=[8, 50], ids=["narrow", "wide"])
def X(request, rng):
    return rng.random((30, request.param))


def neighborhoods(X):
    return np.argsort(cdist(X, X))[:, :6]


def heat_kernel(X):
    distances = cdist(X, X)
    return np.exp(-(distances**2) / (2 * distances.mean() ** 2))


@pytest.mark.parametrize("density", [0.4, 1])
def test_laplacian_score_is_a_rayleigh_quotient(rng, density):
    X = rng.random((40, 20)) * (rng.random((40, 20)) < density)
    graph = neighbor_graph(sparse.csr_array(X) if density < 1 else X, 5, Workers()).toarray()
    D = np.diag(graph.sum(axis=1))
    F = X - np.average(X, axis=0, weights=D.diagonal())
    expected = np.diag(F.T @ (D - graph) @ F) / np.diag(F.T @ D @ F)
    np.testing.assert_allclose(1 - LaplacianScore(scaling=None).fit(X).scores_[0], expected)


@pytest.mark.parametrize("kind", [LaplacianScore, UDFS, RSFS, MVFS, MVUFS])
@pytest.mark.parametrize("scaling", [None, "unit"])
def test_a_constant_column_ranks_last(kind, scaling, X):
    X[:, 2] = 0.1
    assert kind(scaling=scaling).fit([X, X**2]).ranking_[0][2] == X.shape[1]


def test_udfs_scatter_sums_the_neighborhoods(X):
    expected, H = np.zeros((30, 30)), np.eye(6) - 1 / 6
    for rows in neighborhoods(X):
        B = np.linalg.inv(H @ X[rows] @ X[rows].T @ H + 0.3 * np.eye(6))
        expected[np.ix_(rows, rows)] += H @ B @ H
    np.testing.assert_allclose(_local_scatter(X, 5, 0.3).toarray(), expected, atol=1e-10)


def test_udfs_inverse_iteration_reaches_the_bottom_eigenvectors(X, rng):
    A, diagonal = _local_scatter(X, 5, 1.0), rng.lognormal(sigma=2, size=X.shape[1])
    W = rng.normal(size=(X.shape[1], 3))
    for _ in range(30):
        W = _inverse_iteration(X, A, diagonal, W)
    M = X.T @ A @ X + np.diag(diagonal)
    assert np.trace(W.T @ M @ W) == pytest.approx(np.linalg.eigvalsh(M)[:3].sum())


def test_rsfs_laplacian_follows_the_heat_kernel(X):
    S = np.zeros((30, 30))
    for sample, *others in neighborhoods(X):
        S[sample, others] = S[others, sample] = heat_kernel(X)[sample, others]
    S /= S.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(_heat_laplacian(X, 5).toarray(), csgraph.laplacian(S + S.T))


def test_mvufs_local_error_comes_from_kernel_ridge_weights(X):
    K, residual = heat_kernel(X), np.eye(30)
    for sample, *others in neighborhoods(X):
        among = K[np.ix_(others, others)] + np.eye(5)
        residual[sample, others] = -np.linalg.solve(among, K[others, sample])
    np.testing.assert_allclose(_local_error(X, 5).toarray(), residual.T @ residual)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_reweighted_ridge_converges_to_the_group_lasso(X, rng, store):
    targets, W = rng.normal(size=(30, 3)), None
    for _ in range(300):
        W = reweighted_ridge(store(X), targets, 6.0, W)
    lasso = MultiTaskLasso(6.0 / (2 * 30), fit_intercept=False, tol=1e-10).fit(X, targets)
    np.testing.assert_allclose(W, lasso.coef_.T, atol=5e-3)


@pytest.mark.parametrize("kind", [RSFS, MVFS, MVUFS])
def test_objective_falls_without_the_help_of_the_orthogonality_penalty(kind, X, monkeypatch):
    # From exact indicators the penalty is zero throughout, so it cannot hide the other terms.
    monkeypatch.setattr(_base, "_START_OFFSET", 0)
    history = kind(n_clusters=3, beta=0.1, n_iter=10).fit([X, X**2]).history_
    assert (np.diff(history) < 0).all()


def test_label_updates_follow_the_linear_term_and_stay_feasible(monkeypatch):
    monkeypatch.setattr(_base, "_ORTHOGONALITY", 100)
    target = np.eye(2).repeat(4, axis=0) / 2
    Y = np.full((8, 2), 8**-0.5)
    for _ in range(300):
        Y = _base.update_labels(Y, sparse.eye_array(8, format="csr"), 10 * target)
    np.testing.assert_allclose(Y, target, atol=1e-3)
