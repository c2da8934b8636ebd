"""Helpers for graphs, which are held as square CSR arrays."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cdmafs._core.types import Indices, Sparse


def directed_graph(indices: Indices, dtype: np.dtype) -> Sparse:
    """Link each row to those that it lists, passing over -1."""
    listed = indices >= 0
    starts = np.append(0, np.cumsum(listed.sum(axis=1)))
    values = np.ones(starts[-1], dtype)
    index_type = np.int32 if 2 * starts[-1] < 2**31 else np.int64
    structure = indices[listed].astype(index_type), starts.astype(index_type)
    graph = sparse.csr_array((values, *structure), shape=(len(indices),) * 2)
    graph.sort_indices()
    return graph


def link_either_way(graph: Sparse) -> Sparse:
    """Make a graph undirected."""
    return graph.maximum(graph.T).tocsr()


def normalize_rows(graph: Sparse) -> Sparse:
    """Return a copy whose rows sum to 1, or stay empty."""
    transitions = graph.copy()
    transitions.data /= np.repeat(graph.sum(axis=1), np.diff(graph.indptr))
    return transitions


def renumber(graph: Sparse, numbers: Indices, n_samples: int) -> Sparse:
    """Return the graph in which sample i of this one has the number `numbers[i]`."""
    if np.array_equal(numbers, np.arange(n_samples)):
        return graph
    edges, numbers = graph.tocoo(), numbers.astype(graph.indices.dtype)
    places = numbers[edges.row], numbers[edges.col]
    return sparse.csr_array((edges.data, places), shape=(n_samples, n_samples))


def subgraph(graph: Sparse, samples: Indices) -> Sparse:
    """Return the graph among these samples, in this order."""
    if np.array_equal(samples, np.arange(graph.shape[0])):
        return graph
    return graph[samples][:, samples]


def merged(graph: Sparse, samples: Indices) -> Sparse:
    """Add each sample's links to those of the one of these samples that is fewest links away."""
    places = np.full(graph.shape[0], -1, graph.indices.dtype)
    places[samples] = np.arange(len(samples))
    if len(samples) < len(places):
        *_, nearest = dijkstra(abs(graph), False, samples, True, unweighted=True, min_only=True)
        places = np.where(nearest < 0, -1, places[nearest.clip(0)])
    first, second = np.repeat(places, np.diff(graph.indptr)), places[graph.indices]
    is_kept = (first != second) & (first >= 0) & (second >= 0)
    ends = first[is_kept], second[is_kept]
    return sparse.csr_array((graph.data[is_kept], ends), (len(samples),) * 2)


def coarsen(graph: Sparse, samples: Indices) -> Sparse:
    """Merge a graph into these samples. A link weighs the mean of the links that it stands for."""
    sums, counts = merged(graph, samples), merged(abs(graph.sign()), samples)
    return sums.multiply(counts.power(-1)).tocsr().sorted_indices()
