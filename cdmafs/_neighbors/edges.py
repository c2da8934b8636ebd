"""Distances along the edges of a neighbour graph, and the weights that they give."""

import numpy as np
from scipy import sparse

from cdmafs._compute.packing import pack
from cdmafs._compute.tiling import split_edges
from cdmafs._core.types import Auto, Floats, Matrix, Sparse
from cdmafs._kernels import edges


def edge_distances(X: Matrix, graph: Sparse, n_threads: int) -> Floats:
    """Return the squared distance along each stored entry of `graph`."""
    packed = pack(X)
    view = packed.weigh(np.ones(X.shape[1]), n_threads)
    return edges.edge_distances(view, graph, split_edges(packed, np.diff(graph.indptr)), n_threads)


def weigh_edges(
    X: Matrix, graph: Sparse, weighting: str, sigma2: float | Auto, n_threads: int
) -> Sparse:
    """Weigh a graph's edges, up to a factor for each row. "auto" is the mean squared distance."""
    if weighting == "binary" or graph.nnz == 0:
        return graph
    distances = edge_distances(X, graph, n_threads)
    rows = np.repeat(np.arange(X.shape[0]), np.diff(graph.indptr))
    if weighting == "gaussian":
        # Measured from the nearest neighbour, a row's weights cannot all underflow.
        nearest = np.full(X.shape[0], np.inf)
        np.minimum.at(nearest, rows, distances)
        width = distances.mean() if sigma2 == "auto" else sigma2
        weights = np.exp((nearest[rows] - distances) / (width or 1))
    else:
        norms = (X * X).sum(axis=1, dtype=np.float64)
        both = norms[rows] + norms[graph.indices]
        weights = (both - distances) / 2
        weights[weights < 8 * np.finfo(X.dtype).eps * both] = 0
    weighted = sparse.csr_array((weights.astype(X.dtype), graph.indices, graph.indptr), graph.shape)
    weighted = weighted.copy()
    weighted.eliminate_zeros()
    return weighted
