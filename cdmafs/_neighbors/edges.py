"""Distances along the edges of a neighbour graph, and the weights that they give."""

import numpy as np
from scipy import sparse

from cdmafs._compute.packing import pack
from cdmafs._compute.tiling import split_edges
from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import row_chunks
from cdmafs._core.types import Auto, Floats, Matrix, Sparse
from cdmafs._kernels import edges

_LINKS_PER_CHUNK = 2**15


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


def weigh_by_overlap(graph: Sparse, n_threads: int) -> Sparse:
    """Multiply each link by the Jaccard index of its ends' neighbourhoods, the ends included."""
    near = graph.sign() + sparse.eye_array(graph.shape[0], dtype=graph.dtype, format="csr")
    ends = np.column_stack(graph.nonzero())

    def count_shared(links: slice) -> Floats:
        return (near[ends[links, 0]] * near[ends[links, 1]]).sum(axis=1)

    chunks = row_chunks(ends, _LINKS_PER_CHUNK)
    shared = np.concatenate([[], *map_threads(count_shared, chunks, n_threads)])
    jaccard = shared / (np.diff(near.indptr)[ends].sum(axis=1) - shared)
    entries = (graph.data * jaccard).astype(graph.dtype)
    return sparse.csr_array((entries, graph.indices, graph.indptr), graph.shape)
