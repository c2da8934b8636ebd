"""Stage 2: find each view's nearest neighbours, and the random walk on their graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cdmafs._compute.packing import pack, tile_pairs
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import or_one, store_by_density, take_rows, unit_rows, with_entries
from cdmafs._core.graphs import directed_graph, link_either_way
from cdmafs._core.records import Prepared
from cdmafs._core.types import Auto, Floats, Indices, Matrix, Sigma2, Sparse
from cdmafs._kernels import neighbors
from cdmafs._kernels.links import compare_rows
from cdmafs._prepare.scaling import without_nuisance
from cdmafs._system.pools import serial_blas

WEIGHTINGS = ("binary", "gaussian", "dot")
_NEIGHBORS = 7
_MOST_NEIGHBORS = 64  # where doubling stops, so that the graph stays linear in the samples


def link_view(
    view: Prepared, n_neighbors: int | Auto, weighting: str, sigma2: Sigma2, workers: Workers
) -> tuple[Sparse, int]:
    """Return a view's weighted neighbour graph over its own rows, and its count of neighbours.

    A view that a recipe has scaled is searched in its components. Small, tight groups can be each
    other's only neighbours, and no walk would leave them. So an "auto" count doubles while most
    samples lie in small connected components.
    """
    reads_values = view.recipe is None or weighting != "binary" or view.is_position
    points = values = without_nuisance(view) if reads_values else view.values
    if view.is_position:  # a row of zeros would have no neighbours
        points = np.column_stack([values, np.ones(len(values), values.dtype)])
    elif view.recipe:
        # Each component is divided by the root of its standard deviation. Otherwise one strong
        # factor, such as the lighting of a face, would decide who is near, and hide rare types.
        deviations = view.structure.coordinates.std(axis=0)
        # Components below the noise edge gain nothing on the last one above it.
        deviations = deviations.clip(deviations[: max(view.structure.rank, 1)].min())
        points = unit_rows(view.structure.coordinates / np.sqrt(or_one(deviations)))
    tenth = len(view.rows) // 10
    k = min(_NEIGHBORS, max(2, tenth)) if n_neighbors == "auto" else n_neighbors
    most_k = min(_MOST_NEIGHBORS, tenth) if n_neighbors == "auto" else 0
    graph = neighbor_graph(points, k, workers)
    while 2 * k <= most_k and graph.nnz:
        _, parts = connected_components(graph, connection="strong")
        if np.median((sizes := np.bincount(parts)[parts])[sizes > 1]) >= most_k:
            break
        graph = neighbor_graph(points, k := 2 * k, workers)
    return weigh_edges(values, graph, weighting, sigma2, workers.n_threads), k


def nearest_neighbors(X: Matrix, n_neighbors: int, workers: Workers) -> tuple[Indices, Floats]:
    """Return each row's neighbours and squared distances, nearest first and ties by index.

    Both have `n_neighbors` columns, padded with -1 and infinity. An all-zero row has no
    neighbours and is nobody's: at unit length it would be nearer than most true ones.
    """
    indices = np.full((X.shape[0], n_neighbors), -1)
    distances = np.full(indices.shape, np.inf)
    rows = np.flatnonzero(np.diff(X.indptr) if sparse.issparse(X) else X.any(axis=1))
    if (k := min(n_neighbors, len(rows) - 1)) > 0:
        packed = pack(store_by_density(take_rows(X, rows), X.dtype))
        view, tiling = packed.weigh(np.ones(X.shape[1]), workers.n_threads), tile_pairs(packed)
        with serial_blas():
            parts = workers.map(_search_tasks, (view, tiling), len(tiling.tasks), k)
        found, lengths = (np.hstack(part) for part in zip(*parts, strict=True))
        found, distances[rows, :k] = neighbors.lowest(lengths, k, workers.n_threads, found)
        indices[rows, :k] = np.append(rows, -1)[found]
    return indices, distances


def _search_tasks(data: tuple, tasks: range, k: int, n_threads: int) -> tuple[Indices, Floats]:
    """Compare pairs of rows. Sparse rows whose dot product is 0 are not neighbours."""
    view, tiling = data
    mine = tiling.tasks[tasks.start : tasks.stop]
    return neighbors.search(view, tiling, mine, k, not view.packed.is_centered, n_threads)


def neighbor_graph(X: Matrix, n_neighbors: int, workers: Workers) -> Sparse:
    """Link two rows, with weight 1, if either is among the other's nearest."""
    indices, _ = nearest_neighbors(X, min(n_neighbors, X.shape[0]), workers)
    return link_either_way(directed_graph(indices, X.dtype))


def weigh_edges(X: Matrix, graph: Sparse, weighting: str, sigma2: Sigma2, n_threads: int) -> Sparse:
    """Weigh a graph's edges, up to a factor for each row. "auto" is the mean squared distance."""
    if weighting == "binary" or graph.nnz == 0:
        return graph
    rows, _ = ends = graph.nonzero()
    if weighting == "gaussian":
        distances = compare_rows(X, ends, n_threads, as_distances=True)
        # Measured from the nearest neighbour, a row's weights cannot all underflow.
        np.minimum.at(nearest := np.full(X.shape[0], np.inf), rows, distances)
        width = distances.mean() if sigma2 == "auto" else sigma2
        weights = np.exp((nearest[rows] - distances) / (width or 1))
    else:
        weights = compare_rows(X, ends, n_threads).clip(0)
    weighted = with_entries(graph, weights.astype(X.dtype)).copy()
    weighted.eliminate_zeros()
    return weighted


def weigh_by_overlap(graph: Sparse, n_threads: int) -> Sparse:
    """Multiply each link by the Jaccard index of its ends' neighbourhoods, the ends included.

    The rows then sum to 1 on average. In a sum of several views, each sample so follows the one in
    which its neighbours are most tightly knit, as those of a rare type are.
    """
    near = graph.sign() + sparse.eye_array(graph.shape[0], dtype=graph.dtype, format="csr")
    shared = compare_rows(near, ends := graph.nonzero(), n_threads)
    entries = graph.data * (shared / (np.diff(near.indptr)[np.array(ends)].sum(axis=0) - shared))
    entries *= graph.shape[0] / (entries.sum() or 1)
    return with_entries(graph, entries.astype(graph.dtype))
