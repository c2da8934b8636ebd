"""Approximate nearest neighbours in a view, dense or sparse."""

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from cdmafs._compute.products import times_pruned
from cdmafs._core.arrays import largest, unit_sparse_rows
from cdmafs._core.graphs import directed_graph
from cdmafs._core.types import Floats, Indices, Matrix, Sparse
from cdmafs._kernels import neighbors, products
from cdmafs._neighbors.edges import edge_distances
from cdmafs._neighbors.inverted_file import query

_SKETCH_WIDTH = 128
_SKETCH_ROWS, _SKETCH_COLUMNS = 20_000, 50_000
_CANDIDATES_PER_NEIGHBOR = 4
_LEAST_CANDIDATES = 32
_TERMS_PER_ROW = 2**14


def search_approximately(
    X: Matrix, k: int, rng: np.random.Generator, n_threads: int
) -> tuple[Indices, Floats]:
    """Find near rows of a float32 view, and their squared distances.

    Many copies of one row would crowd one cluster, and all list the same few neighbours: both cost
    quadratic time. So only the first k + 1 copies are searched, and each later one takes the k
    before it.
    """
    hashes = _hash_rows(X, rng)
    order = np.argsort(hashes, kind="stable")
    late = np.flatnonzero(hashes[order[k + 1 :]] == hashes[order[: -k - 1]]) + k + 1
    if len(late) == 0:
        return _search(X, k, rng, n_threads)
    indices, distances = np.empty((len(order), k), np.int64), np.zeros((len(order), k))
    indices[order[late]] = order[late[:, None] - np.arange(k, 0, -1)]
    rows = np.sort(np.delete(order, late))
    found, distances[rows] = _search(X[rows], k, rng, n_threads)
    indices[rows] = np.append(rows, -1)[found]
    return indices, distances


def _hash_rows(X: Matrix, rng: np.random.Generator) -> Indices:
    """Hash each float32 row's bits. In a sum of the values, a large one would hide the rest."""
    factors = rng.integers(2**64, size=X.shape[1], dtype=np.uint64)
    if sparse.issparse(X):
        bits = X.data.view(np.uint32).astype(np.uint64)
        return sparse.csr_array((bits, X.indices, X.indptr), X.shape) @ factors
    return np.einsum("ij,j->i", X.view(np.uint32), factors)


def _search(X: Matrix, k: int, rng: np.random.Generator, n_threads: int) -> tuple[Indices, Floats]:
    """Search the index, and leave each row out of its own list.

    The index holds dense vectors, so it sees a sparse view through its leading singular directions.
    Those miss what rare columns say, which a pruned product of the view with itself supplies. The
    candidates from both are ranked by their true distances.
    """
    if not sparse.issparse(X):
        vectors = X - X.mean(axis=0, dtype=np.float64).astype(X.dtype)
        candidates, distances = query(vectors, k + 1, rng, n_threads)
    else:
        count = min(max(k * _CANDIDATES_PER_NEIGHBOR, _LEAST_CANDIDATES), X.shape[0])
        squares = (X * X).sum(axis=1)
        indexed, _ = query(_sketch(X, squares, rng), count, rng, n_threads)
        overlapping = largest_overlaps(unit_sparse_rows(abs(X)), count, _TERMS_PER_ROW, n_threads)
        candidates = np.hstack([indexed, overlapping])
        candidates, distances = _true_distances(X, squares, candidates, n_threads)
    distances[(candidates < 0) | (candidates == np.arange(X.shape[0])[:, None])] = np.inf
    return neighbors.lowest(distances, k, n_threads, candidates)


def _sketch(X: Sparse, squares: Floats, rng: np.random.Generator) -> Floats:
    """Project rows on a sample's leading directions in its commonest columns; keep the lengths."""
    sample = X[rng.permutation(X.shape[0])[:_SKETCH_ROWS]]
    used, counts = np.unique(sample.indices, return_counts=True)
    common = np.sort(used[largest(counts, _SKETCH_COLUMNS)])
    seed = int(rng.integers(2**31))
    _, _, directions = randomized_svd(sample[:, common], _SKETCH_WIDTH, n_iter=2, random_state=seed)
    sketch = X[:, common] @ np.ascontiguousarray(directions.T)
    lengths = np.linalg.norm(sketch, axis=1)
    sketch *= (np.sqrt(squares) / np.where(lengths > 0, lengths, 1))[:, None]
    return sketch


def _true_distances(
    X: Sparse, squares: Floats, candidates: Indices, n_threads: int
) -> tuple[Indices, Floats]:
    """Measure the candidates in the view itself; one that shares no feature is infinitely far."""
    candidates = np.sort(candidates, axis=1)
    candidates[:, 1:][candidates[:, 1:] == candidates[:, :-1]] = -1
    distances = np.full(candidates.shape, np.inf)
    graph = directed_graph(candidates, X.dtype)
    distances[candidates >= 0] = edge_distances(X, graph, n_threads)
    if_disjoint = squares[:, None] + squares[candidates]
    distances[np.isclose(distances, if_disjoint, rtol=1e-5, atol=0)] = np.inf
    return candidates, distances


def largest_overlaps(X: Sparse, count: int, terms_per_row: int, n_threads: int) -> Indices:
    """Estimate where the largest entries in each row of X X' lie, for X without negative values.

    Each column lends only its largest entries, as many as keep the product within `terms_per_row`
    on average. Rare columns therefore count in full. Rows are padded with -1.
    """
    keep, columns = max(1, terms_per_row * X.shape[0] // X.nnz), X.T.tocsr()
    is_frequent = np.diff(columns.indptr) > keep
    if is_frequent.any():
        identity = sparse.eye_array(X.shape[1], dtype=X.dtype, format="csr")
        frequent, rare = identity[is_frequent], identity[~is_frequent]
        columns = sparse.vstack([times_pruned(frequent, columns, keep, n_threads), rare @ columns])
        X = X @ sparse.vstack([frequent, rare]).T
    found, overlaps = products.pruned_product(X, columns, count, n_threads)
    return np.where(overlaps > 0, found, -1)
