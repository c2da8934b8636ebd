"""From the views' transition matrices to the fused graph G."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cdmafs._compute.workers import Workers
from cdmafs._core.graphs import directed_graph, link_either_way
from cdmafs._core.records import GraphSettings, View
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._fuse.diffusion import Diffusion
from cdmafs._fuse.view_weights import lean_on_consensus, weigh_views

# Takes a diffusion and k. Returns each sample's few strongest links in P*, and its first k.
FindLinks: TypeAlias = Callable[[Diffusion, int, Workers], tuple[Indices, Indices]]

# Close links mark small groups if they are more transitive than the wide ones, and than this.
_LEAST_TRANSITIVITY = 0.5
# As their lead crosses this range, their weight grows from nothing to the wide ones'. Empirical.
_TRANSITIVITY_LEADS = (0.03, 0.15)
_PATHS_PER_SAMPLE = 13


@dataclass(frozen=True)
class Fusion:
    """The fused graph, and what went into it unless the caller supplied it."""

    graph: Sparse
    transitions: Sequence[Sparse] | None = None
    view_weights: Floats | None = None
    close_weight: float | None = None


def fuse(
    views: Sequence[View],
    transitions: Sequence[Sparse],
    settings: GraphSettings,
    find_links: FindLinks,
    workers: Workers,
) -> Fusion:
    """Weigh the views, diffuse across them, and link each sample to its strongest."""
    dtype = np.result_type(*(matrix.dtype for matrix in transitions))
    transitions = [matrix.astype(dtype, copy=False) for matrix in transitions]
    weights = settings.view_weights
    if weights is None:
        weights = weigh_views([view.values for view in views], transitions, workers.n_threads)
    samples = np.arange(transitions[0].shape[0])
    is_present = [np.isin(samples, view.rows, kind="table") for view in views]
    walks = lean_on_consensus(transitions, weights, is_present)
    diffusion = Diffusion.of(walks, weights, settings.alpha, settings.n_steps)

    strongest, wide = find_links(diffusion, settings.n_fused_neighbors, workers)
    graph = link_either_way(directed_graph(wide, dtype))
    if graph.nnz == 0:
        warnings.warn(
            "No two samples are neighbours in any view, so the fused graph is empty and the "
            "selection arbitrary. Rows must share features; check that they are the samples.",
            stacklevel=5,
        )
    close, close_weight = strongest[:, : settings.n_neighbors], 0.0
    if settings.adds_close_links:
        lead = _transitivity(close) - max(_transitivity(wide), _LEAST_TRANSITIVITY)
        close_weight = float(np.interp(lead, _TRANSITIVITY_LEADS, (0, 1)))
    if close_weight > 0:
        per_link = dtype.type(close_weight * wide.shape[1] / close.shape[1])
        graph = graph + per_link * link_either_way(directed_graph(close, dtype))
    return Fusion(graph, transitions, weights, close_weight)


def _transitivity(neighbors: Indices) -> float:
    """Estimate how often a neighbour's neighbour is a neighbour: 1 for separate cliques.

    It peaks where the count of neighbours matches the size of the groups in the data. The paths
    that it follows are chosen by rank, so the samples' order plays no part.
    """
    samples, width = np.arange(len(neighbors)), neighbors.shape[1]
    closed = followed = 0
    for path in range(_PATHS_PER_SAMPLE):
        # Steps of 8 among 13, two Fibonacci numbers, spread the pairs of ranks evenly.
        places = np.array([path, 8 * path % _PATHS_PER_SAMPLE]) + 0.5
        first, second = (places * width / _PATHS_PER_SAMPLE).astype(int)
        middle = neighbors[:, first]
        end = neighbors[middle, second]
        is_path = (middle >= 0) & (end >= 0) & (end != samples)
        closed += int(((neighbors == end[:, None]).any(axis=1) & is_path).sum())
        followed += int(is_path.sum())
    return closed / max(followed, 1)
