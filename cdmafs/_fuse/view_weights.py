"""How far to trust each view, and what a view does where it cannot be trusted."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cdmafs._compute.products import times_dense
from cdmafs._core.arrays import weighted_sum
from cdmafs._core.types import Floats, Mask, Matrix, Sparse
from cdmafs._fuse.embedding import embed

_EMBEDDING_WIDTH = 16
_NARROW = 50
_TESTED_ROWS, _TESTED_COLUMNS = 20_000, 512
_ROUNDS = 6
_SETTLED = 0.05
_LEAST_WEIGHT = 0.01
# Smaller differences between views say more about their likeness than about their quality.
_GOOD_ENOUGH = 0.5


def weigh_views(views: Sequence[Matrix], transitions: Sequence[Sparse], n_threads: int) -> Floats:
    """Weigh each view by how well its neighbours predict the views' joint structure.

    The structure is the embedding of the weighted sum of the graphs, and a view's weight is the
    squared correlation of that embedding across its edges. Each depends on the other, so the two
    are updated alternately. Any view within a factor of two of the best gets weight 1.

    When views disagree, the iteration amplifies the initial weights, and noise can have a smooth
    graph too. So a view whose columns look independent, or are few, starts with a low weight, which
    rises only if it agrees with the others.
    """
    if len(views) == 1 or not any(has_signal := [_has_dependent_columns(X) for X in views]):
        return np.ones(len(views))
    widths = np.minimum([X.shape[1] for X in views], _NARROW)
    weights = widths * np.where(has_signal, 1, _LEAST_WEIGHT)
    weights /= weights.max()
    graphs = [(matrix + matrix.T).astype(np.float32) for matrix in transitions]
    start = _fingerprints(weighted_sum(transitions, weights))
    for _ in range(_ROUNDS):
        coordinates = embed(weighted_sum(graphs, weights), start, n_threads)
        fits = np.array([_correlation(matrix, coordinates, n_threads) for matrix in transitions])
        if fits.max() <= 0:
            return np.ones(len(transitions))
        previous, weights = weights, (np.maximum(fits, 0) / fits.max()) ** 2
        if np.abs(weights - previous).max() < _SETTLED:
            break
    # Rounding keeps float32's noise out of the graph.
    return np.clip(np.round(weights / _GOOD_ENOUGH, 2), _LEAST_WEIGHT, 1)


def lean_on_consensus(
    transitions: Sequence[Sparse], weights: Floats, is_present: Sequence[Mask]
) -> list[Sparse]:
    """Let each view's walk follow the views' weighted mean, to the extent that it is distrusted.

    Cross diffusion passes every view's similarities through the others' walks, so a weight in the
    final mean alone would not keep a poor view from blurring a good one. A view has no trust at
    all on a sample that it lacks.
    """
    trusts = [weight * present for weight, present in zip(weights, is_present, strict=True)]
    if all((trust == 1).all() for trust in trusts):
        return list(transitions)
    consensus = weighted_sum(transitions, weights)
    totals = consensus.sum(axis=1)
    consensus = _scale_rows(consensus, 1 / np.where(totals > 0, totals, 1))
    return [
        _scale_rows(matrix, trust) + _scale_rows(consensus, 1 - trust)
        for matrix, trust in zip(transitions, trusts, strict=True)
    ]


def _has_dependent_columns(X: Matrix) -> bool:
    """Tell whether the largest columns' squared covariances clearly exceed what chance gives."""
    X = X[:: -(-X.shape[0] // _TESTED_ROWS)]
    squares = (X * X).sum(axis=0) if sparse.issparse(X) else np.einsum("ij,ij->j", X, X)
    X = X[:, np.argsort(-squares, kind="stable")[:_TESTED_COLUMNS]].astype(np.float64)
    n, sums = X.shape[0], X.sum(axis=0)
    if sparse.issparse(X):
        scatter = (X.T @ X).toarray() - np.outer(sums, sums / n)
    else:
        scatter = (X := X - sums / n).T @ X
    scatter /= scatter.max() or 1
    own = scatter.diagonal()
    found, by_chance = np.sum(scatter**2) - own @ own, (own.sum() ** 2 - own @ own) / (n - 1)
    # For D independent columns the ratio is 1, give or take 2 / D. Unit rows add a little.
    return bool(found > by_chance * (1.05 + 10 * (own @ own) / (own.sum() ** 2 or 1)))


def _scale_rows(matrix: Sparse, factors: Floats) -> Sparse:
    entries = matrix.data * np.repeat(factors.astype(matrix.dtype), np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def _fingerprints(walk: Sparse) -> Floats:
    """Return noise that follows each sample's place in the graph, and so needs no seed."""
    signature = walk @ (walk @ walk.sum(axis=0, dtype=np.float64))
    return np.sin(
        np.outer(signature / (signature.std() or 1), 100 + 37 * np.arange(_EMBEDDING_WIDTH))
    )


def _correlation(transition: Sparse, coordinates: Floats, n_threads: int) -> float:
    linked = np.diff(transition.indptr) > 0
    if not linked.any():
        return 0.0
    centered = (coordinates - coordinates[linked].mean(axis=0)) * linked[:, None]
    predicted = times_dense(transition, centered, n_threads)
    total = np.square(centered).sum(dtype=np.float64)
    return float((centered * predicted).sum(dtype=np.float64) / total) if total > 0 else 0.0
