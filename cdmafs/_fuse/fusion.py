"""From the views' transition matrices to the fused graph G."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cdmafs._compute.subspace import center
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import unit_rows
from cdmafs._core.exceptions import warn
from cdmafs._core.graphs import directed_graph, link_either_way
from cdmafs._core.records import GraphSettings, Structure, View
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._fuse.diffusion import LEAST_SHARE, Diffusion
from cdmafs._fuse.projected_diffusion import diffuse_in_subspace
from cdmafs._fuse.view_weights import lean_on_consensus, weigh_views

# Unless the caller says otherwise, a sample links in G to this share of all. More would merge small
# groups, and fewer would reward features that only a few samples share. Empirical.
LINKED_SHARE = 0.07


class Linker(Protocol):
    """The two ways from a diffusion to G, each of which has an exact and an approximate form."""

    def fused_neighbors(self, diffusion: Diffusion, k: int, workers: Workers) -> Indices:
        """List, for each sample, the k that P* ties it to most strongly."""

    def link_points(self, points: Floats, k: int, n_threads: int) -> Sparse:
        """Link each row to the k with the largest dot products."""


@dataclass(frozen=True)
class Fusion:
    """The fused graph, and what went into it unless the caller supplied it."""

    graph: Sparse
    transitions: Sequence[Sparse] | None = None
    view_weights: Floats | None = None
    n_links: int | None = None  # that each sample listed


def fuse(
    views: Sequence[View],
    structures: Sequence[Structure],
    transitions: Sequence[Sparse],
    settings: GraphSettings,
    linker: Linker,
    workers: Workers,
) -> Fusion:
    """Weigh the views, diffuse across them, and link each sample to its strongest.

    `structures` may be empty if the settings leave nothing to the data.
    """
    dtype = np.result_type(*(matrix.dtype for matrix in transitions))
    transitions = [matrix.astype(dtype, copy=False) for matrix in transitions]
    weights = weigh_views(structures) if settings.view_weights is None else settings.view_weights
    n, heard = transitions[0].shape[0], np.flatnonzero(weights).tolist()
    is_present = [np.isin(np.arange(n), views[view].rows, kind="table") for view in heard]
    shares = np.maximum(weights[heard], LEAST_SHARE)
    walks = lean_on_consensus([transitions[view] for view in heard], shares, is_present)
    diffusion = Diffusion.of(walks, shares, settings.alpha, settings.n_steps)

    k, n_threads = settings.n_fused_neighbors, workers.n_threads
    if k is None:
        k = min(max(2, round(LINKED_SHARE * n)), n - 1)
        start = joint_coordinates(views, structures, weights, n)
        points = unit_rows(diffuse_in_subspace(diffusion, start, n_threads))
        graph = linker.link_points(points, k, n_threads)
    else:
        graph = link_either_way(
            directed_graph(linker.fused_neighbors(diffusion, k, workers), dtype)
        )
    if graph.nnz == 0:
        warn(
            "No two samples are neighbours in any view, so the fused graph is empty and the "
            "selection arbitrary. Rows must share features; check that they are the samples."
        )
    return Fusion(graph, transitions, weights, k)


def joint_coordinates(
    views: Sequence[View], structures: Sequence[Structure], weights: Floats, n_samples: int
) -> Floats:
    """Set the views' centred coordinates side by side, by weight. A missing sample is at zero."""
    parts = []
    for view, structure, weight in zip(views, structures, weights, strict=True):
        if weight > 0:
            parts.append(np.zeros((n_samples, structure.coordinates.shape[1]), np.float32))
            parts[-1][view.rows] = center(structure.coordinates) * np.sqrt(weight)
    return np.hstack(parts)
