"""Each view's nearest neighbours, and the transition matrix that they give."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._kernels import edges, neighbors
from cdmafs._packing import pack
from cdmafs._scaling import store_by_density
from cdmafs._tiling import split_edges, tile_pairs
from cdmafs._typing import Floats, Indices, Mask, Matrix, Sparse
from cdmafs._workers import Workers, serial_blas

# Takes rows, none of them empty, and k. Returns k neighbours for each, or -1, and their distances.
Search: TypeAlias = Callable[[Matrix, int, Workers], tuple[Indices, Floats]]


def search_exactly(X: Matrix, k: int, workers: Workers) -> tuple[Indices, Floats]:
    """Compare all pairs of rows. Sparse rows that share no feature are not neighbours."""
    packed = pack(X)
    view, tiling = packed.weigh(np.ones(X.shape[1]), workers.n_threads), tile_pairs(packed)
    found = workers.map(_search_tasks, workers.share((view, tiling)), len(tiling.tasks), k)
    indices, distances = (np.hstack(part) for part in zip(*found, strict=True))
    return neighbors.lowest(distances, k, workers.n_threads, indices)


def _search_tasks(data: tuple, tasks: range, k: int, n_threads: int) -> tuple[Indices, Floats]:
    view, tiling = data
    mine = tiling.tasks[tasks.start : tasks.stop]
    return neighbors.search(view, tiling, mine, k, not view.packed.is_centered, n_threads)


def nearest_neighbors(
    X: Matrix, n_neighbors: int, workers: Workers | None = None, search: Search = search_exactly
) -> tuple[Indices, Floats]:
    """Return each row's neighbours and squared distances, nearest first and ties by index.

    Both have `n_neighbors` columns, padded with -1 and infinity. An all-zero row has no
    neighbours and is nobody's: at unit length it would be nearer than most true ones.
    """
    indices = np.full((X.shape[0], n_neighbors), -1)
    distances = np.full(indices.shape, np.inf)
    rows = np.flatnonzero(is_filled(X))
    k = min(n_neighbors, len(rows) - 1)
    if k > 0:
        filled = store_by_density(X if len(rows) == X.shape[0] else X[rows], X.dtype)
        with serial_blas():
            found, distances[rows, :k] = search(filled, k, workers or Workers())
        indices[rows, :k] = np.append(rows, -1)[found]
    return indices, distances


def neighbor_graph(
    X: Matrix, n_neighbors: int, workers: Workers | None = None, search: Search = search_exactly
) -> Sparse:
    """Link two rows, with weight 1, if either is among the other's nearest."""
    indices, _ = nearest_neighbors(X, min(n_neighbors, X.shape[0]), workers, search)
    return link_either_way(directed_graph(indices, X.dtype))


def is_filled(X: Matrix) -> Mask:
    """Tell the rows that are not all zero."""
    return np.diff(X.indptr) > 0 if sparse.issparse(X) else X.any(axis=1)


def directed_graph(indices: Indices, dtype: np.dtype, weights: Floats | None = None) -> Sparse:
    """Link each row to those that it lists, passing over -1."""
    listed = indices >= 0
    starts = np.append(0, np.cumsum(listed.sum(axis=1)))
    values = np.ones(starts[-1], dtype) if weights is None else weights[listed].astype(dtype)
    index_type = np.int32 if 2 * starts[-1] < 2**31 else np.int64
    structure = indices[listed].astype(index_type), starts.astype(index_type)
    graph = sparse.csr_array((values, *structure), shape=(len(indices),) * 2)
    graph.sort_indices()
    return graph


def link_either_way(graph: Sparse) -> Sparse:
    """Make a graph undirected."""
    return graph.maximum(graph.T).tocsr()


def edge_distances(X: Matrix, graph: Sparse, n_threads: int) -> Floats:
    """Return the squared distance along each stored entry of `graph`."""
    packed = pack(X)
    view = packed.weigh(np.ones(X.shape[1]), n_threads)
    return edges.edge_distances(view, graph, split_edges(packed, np.diff(graph.indptr)), n_threads)


def weigh_edges(
    X: Matrix, graph: Sparse, weighting: str, sigma2: float | None, n_threads: int
) -> Sparse:
    """Weigh a graph's edges, up to a factor for each row. `sigma2` defaults to their mean."""
    if weighting == "binary" or graph.nnz == 0:
        return graph
    distances = edge_distances(X, graph, n_threads)
    rows = np.repeat(np.arange(X.shape[0]), np.diff(graph.indptr))
    if weighting == "gaussian":
        # Measured from the nearest neighbour, a row's weights cannot all underflow.
        nearest = np.full(X.shape[0], np.inf)
        np.minimum.at(nearest, rows, distances)
        weights = np.exp((nearest[rows] - distances) / (sigma2 or distances.mean() or 1))
    else:
        norms = (X * X).sum(axis=1, dtype=np.float64)
        both = norms[rows] + norms[graph.indices]
        weights = (both - distances) / 2
        weights[weights < 8 * np.finfo(X.dtype).eps * both] = 0
    weighted = sparse.csr_array((weights.astype(X.dtype), graph.indices, graph.indptr), graph.shape)
    weighted = weighted.copy()
    weighted.eliminate_zeros()
    return weighted


def normalize_rows(graph: Sparse) -> Sparse:
    """Return a copy whose rows sum to 1, or stay empty."""
    transitions = graph.copy()
    transitions.data /= np.repeat(graph.sum(axis=1), np.diff(graph.indptr))
    return transitions
