"""The third stage as a whole: from the views' transition matrices to the fused graph G."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdmafs._compute.algorithm import Algorithm
from cdmafs._core.arrays import unit_rows
from cdmafs._core.exceptions import warn
from cdmafs._core.graphs import directed_graph, link_either_way
from cdmafs._core.records import Prepared
from cdmafs._core.types import Auto, Floats, Sparse
from cdmafs._fuse.diffusion import LEAST_SHARE, Diffusion
from cdmafs._fuse.projected_diffusion import diffuse_in_subspace
from cdmafs._fuse.targets import FusedTarget, Target, joint_coordinates
from cdmafs._fuse.view_weights import lean_on_consensus, weigh_views


@dataclass(frozen=True)
class CrossDiffusion:
    """Weigh the views, diffuse across them, and link each sample to its k strongest."""

    view_weights: Floats | Auto
    alpha: float
    n_steps: int
    k: int
    is_low_rank: bool  # whether it runs in a basis of smooth vectors, or on the whole matrices
    graph_share: float = 0.75  # of the target, beside the views' principal components
    # A group's eigenvalue grows with its degrees, so the largest would draw all the features.
    normalizes_degrees: bool = True

    @property
    def needs_pca(self) -> bool:
        """Tell whether the views' principal components are read."""
        return self.is_low_rank or isinstance(self.view_weights, str)

    def __call__(
        self, views: Sequence[Prepared], transitions: Sequence[Sparse], algorithm: Algorithm
    ) -> Target:
        """Fuse transition matrices that each have a row for every sample."""
        dtype = np.result_type(*(matrix.dtype for matrix in transitions))
        transitions = [matrix.astype(dtype, copy=False) for matrix in transitions]
        weights = weigh_views(views) if isinstance(self.view_weights, str) else self.view_weights
        n, weighted_views = transitions[0].shape[0], np.flatnonzero(weights).tolist()
        is_present = [np.isin(np.arange(n), views[v].rows, kind="table") for v in weighted_views]
        shares = np.maximum(weights[weighted_views], LEAST_SHARE)
        walks = lean_on_consensus([transitions[v] for v in weighted_views], shares, is_present)
        diffusion = Diffusion.of(walks, shares, self.alpha, self.n_steps)

        n_threads = algorithm.workers.n_threads
        if self.is_low_rank:
            points = diffuse_in_subspace(diffusion, joint_coordinates(views, weights, n), n_threads)
            graph = algorithm.link_points(unit_rows(points), self.k)
        else:
            strongest = algorithm.fused_neighbors(diffusion, self.k)
            graph = link_either_way(directed_graph(strongest, dtype))
        if graph.nnz == 0:
            warn(
                "No two samples are neighbours in any view, so the fused graph is empty and the "
                "selection arbitrary. Rows must share features; check that they are the samples."
            )
        return FusedTarget(
            graph,
            views,
            weights,
            n_threads,
            transitions,
            self.k,
            self.graph_share,
            self.normalizes_degrees,
            not isinstance(self.view_weights, str),
        )


@dataclass(frozen=True)
class GivenGraph:
    """Take the caller's graph in place of a fused one."""

    graph: Sparse
    needs_pca = False

    def __call__(
        self, views: Sequence[Prepared], transitions: Sequence[Sparse], algorithm: Algorithm
    ) -> Target:
        """Return the graph as a target."""
        return Target(self.graph, views, np.ones(len(views)), algorithm.workers.n_threads)
