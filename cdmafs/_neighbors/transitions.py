"""The second stage as a whole: from a prepared view to the random walk on its neighbour graph."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from cdmafs._compute.algorithm import Algorithm
from cdmafs._core.arrays import or_one, unit_rows
from cdmafs._core.graphs import normalize_rows
from cdmafs._core.records import Prepared
from cdmafs._core.types import Auto, Sparse
from cdmafs._neighbors.edges import weigh_by_overlap, weigh_edges
from cdmafs._neighbors.search import neighbor_graph
from cdmafs._prepare.scaling import without_nuisance


@dataclass(frozen=True)
class Neighbors:
    """How to link one view's samples."""

    needs_pca: bool  # whether neighbours are found in the components, or in the scaled values
    weighting: str
    sigma2: float | Auto
    k: int
    most_k: int  # up to which k may double
    # Each component is divided by this power of its standard deviation. Otherwise one strong
    # factor, such as the lighting of a face, would decide who is near, and hide rare types.
    whitening: float = 0.5
    weighs_overlap: bool = False  # whether a link also counts by the neighbours that its ends share

    def __call__(self, view: Prepared, algorithm: Algorithm) -> tuple[Sparse, int]:
        """Return a view's transition matrix over its own rows, and its count of neighbours.

        Replicates of one sample can be each other's only neighbours, and no walk would leave them.
        So k doubles while most samples lie in connected components smaller than `most_k`.
        """
        reads_values = not self.needs_pca or self.weighting != "binary" or view.is_position
        values, workers = without_nuisance(view) if reads_values else view.values, algorithm.workers
        points = values
        if view.is_position:  # a row of zeros would have no neighbours
            points = np.column_stack([values, np.ones(len(values), values.dtype)])
        elif self.needs_pca:
            points = view.structure.coordinates
            deviations = points.std(axis=0)
            # Components below the noise edge gain nothing on the last one above it.
            least = deviations[: max(view.structure.rank, 1)].min()
            points = unit_rows(points / or_one(np.maximum(deviations, least)) ** self.whitening)
        k, most_k = self.k, min(self.most_k, len(view.rows) // 10)
        graph = neighbor_graph(points, k, workers, algorithm.search)
        while 2 * k <= most_k and graph.nnz and _typical_component(graph) < most_k:
            k *= 2
            graph = neighbor_graph(points, k, workers, algorithm.search)
        graph = weigh_edges(values, graph, self.weighting, self.sigma2, workers.n_threads)
        graph = weigh_by_overlap(graph, workers.n_threads) if self.weighs_overlap else graph
        return normalize_rows(graph), k


def _typical_component(graph: Sparse) -> float:
    """Return the median, over the samples that have links, of their component's size."""
    _, parts = connected_components(graph, connection="strong")
    sizes = np.bincount(parts)[parts]
    return float(np.median(sizes[sizes > 1]))
