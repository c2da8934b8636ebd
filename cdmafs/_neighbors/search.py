"""A view's nearest neighbours: the exact search, and what it shares with the approximate one."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._compute.packing import pack
from cdmafs._compute.tiling import tile_pairs
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import store_by_density
from cdmafs._core.graphs import directed_graph, link_either_way
from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse
from cdmafs._kernels import neighbors
from cdmafs._system.pools import serial_blas

# Takes rows, none of them empty, and k. Returns k neighbours for each, or -1, and their distances.
Search: TypeAlias = Callable[[Matrix, int, Workers], tuple[Indices, Floats]]


def search_exactly(X: Matrix, k: int, workers: Workers) -> tuple[Indices, Floats]:
    """Compare all pairs of rows. Sparse rows whose dot product is 0 are not neighbours."""
    packed = pack(X)
    view, tiling = packed.weigh(np.ones(X.shape[1]), workers.n_threads), tile_pairs(packed)
    found = workers.map(_search_tasks, (view, tiling), len(tiling.tasks), k)
    indices, distances = (np.hstack(part) for part in zip(*found, strict=True))
    return neighbors.lowest(distances, k, workers.n_threads, indices)


def _search_tasks(data: tuple, tasks: range, k: int, n_threads: int) -> tuple[Indices, Floats]:
    view, tiling = data
    mine = tiling.tasks[tasks.start : tasks.stop]
    return neighbors.search(view, tiling, mine, k, not view.packed.is_centered, n_threads)


def nearest_neighbors(
    X: Matrix, n_neighbors: int, workers: Workers, search: Search = search_exactly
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
            found, distances[rows, :k] = search(filled, k, workers)
        indices[rows, :k] = np.append(rows, -1)[found]
    return indices, distances


def neighbor_graph(
    X: Matrix, n_neighbors: int, workers: Workers, search: Search = search_exactly
) -> Sparse:
    """Link two rows, with weight 1, if either is among the other's nearest."""
    indices, _ = nearest_neighbors(X, min(n_neighbors, X.shape[0]), workers, search)
    return link_either_way(directed_graph(indices, X.dtype))


def is_filled(X: Matrix) -> Mask:
    """Tell the rows that are not all zero."""
    return np.diff(X.indptr) > 0 if sparse.issparse(X) else X.any(axis=1)
