"""From a view to its neighbour graph, and the weights of that graph's links."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from cdmafs._compute.workers import Workers
from cdmafs._core.types import Matrix, Sparse
from cdmafs._neighbors.search import Search, neighbor_graph

# The search stops widening here, so that the graph stays linear in the samples.
_WIDEST_SEARCH = 64


def link_neighbors(
    X: Matrix, k: int, workers: Workers, search: Search, *, may_widen: bool
) -> tuple[Sparse, int]:
    """Return a view's neighbour graph, and the number of neighbours that it took.

    Replicates of one sample can be each other's only neighbours, and no walk would leave them. So
    k may double while most samples lie in small parts of the graph: smaller than a tenth of the
    samples, and than the widest search.
    """
    widest = min(X.shape[0] // 10, _WIDEST_SEARCH) if may_widen else 0
    while True:
        graph = neighbor_graph(X, k, workers, search)
        if 2 * k > widest or graph.nnz == 0:
            return graph, k
        _, parts = connected_components(graph, connection="strong")
        sizes = np.bincount(parts)[parts]
        if np.median(sizes[sizes > 1]) >= widest:
            return graph, k
        k *= 2
