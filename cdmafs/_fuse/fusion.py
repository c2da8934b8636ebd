"""Weigh the views, diffuse across them, and link each sample to those it is tied to most.

In cross diffusion, each view's random walk smooths the other views' similarities. With transition
matrices P_v, the status matrices start as S_v = P_v and are updated together:

    S_v <- P_v (mean of the other views' S) P_v' + alpha I

P* is their mean after the last step. Means are weighted by the views' shares, and a single view
stands in for its own others.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cdmafs._compute.products import times_dense
from cdmafs._compute.subspace import centered_basis, in_basis, positive_root
from cdmafs._compute.workers import Algorithm, Workers
from cdmafs._core.arrays import or_one, weighted_sum, with_entries
from cdmafs._core.graphs import directed_graph, link_either_way, normalize_rows
from cdmafs._core.records import Prepared
from cdmafs._core.types import Auto, Floats, Indices, Matrix, Sparse
from cdmafs._kernels import diffusion as kernels
from cdmafs._kernels import neighbors
from cdmafs._kernels.rows import center

# The others' mixture is found by subtraction, which a smaller weight would leave with no digits.
LEAST_SHARE = 1e-4
# Enough panels at a time for 64 threads.
COLUMNS_PER_BATCH = 64 * kernels.PANEL_WIDTH
_MOST_BASIS_VECTORS = 128
_SMOOTHING_STEPS = 2
RANK = 48  # of P*, and of the graph that the selection aims at
# A view within this share of the best gets full weight: the rest says more about its width than
# about its quality.
_GOOD_ENOUGH = 0.5
# Unless the caller says otherwise, a sample links in G to this share of all. More would merge small
# groups, and fewer would reward features that only a few samples share. Empirical.
_LINKED_SHARE = 0.08
# An approximate fit compares this many pairs to find those links, and so many for each sample.
_COMPARED_PAIRS, _LEAST_CANDIDATES = 2**23, 256
_PAIRS_PER_TASK, _LEAST_ROWS = 2**17, 16


@dataclass(frozen=True)
class Diffusion:
    """A diffusion to run."""

    transitions: Sequence[Sparse]
    transposes: Sequence[Sparse]
    starts: Sequence[Sparse]
    shares: Floats  # positive, with sum 1
    alpha: float
    n_steps: int

    @classmethod
    def of(cls, walks: Sequence[Sparse], weights: Floats, alpha: float, n_steps: int) -> Self:
        """Describe the diffusion of views with these relative weights."""
        transposes = [matrix.T.tocsr() for matrix in walks]
        return cls(walks, transposes, walks, weights / weights.sum(), alpha, n_steps)

    @property
    def is_chain(self) -> bool:
        """Tell whether each view has one other, so that no status matrix need be stored."""
        return len(self.transitions) <= 2

    def others(self, matrices: Sequence[Matrix], view: int) -> Matrix:
        """Return the weighted mean of the other views' matrices."""
        if self.is_chain:
            return matrices[-1 - view]
        shares = np.delete(self.shares, view)
        return weighted_sum([*matrices[:view], *matrices[view + 1 :]], shares / shares.sum())


def strongest_links(diffusion: Diffusion, k: int, workers: Workers) -> Indices:
    """Find the k largest entries in each row of (P* + P*') / 2, off its diagonal.

    Each row lists their columns, largest first. Where an entry is zero it lists -1.
    """
    # Each step commutes with transposing, so symmetric starts give the symmetric part.
    halves = zip(diffusion.transitions, diffusion.transposes, strict=True)
    diffusion = replace(diffusion, starts=[(walk + transpose) / 2 for walk, transpose in halves])
    workers = workers if diffusion.is_chain else Workers(workers.n_threads)
    return np.concatenate(workers.map(_links, diffusion, diffusion.starts[0].shape[0], k))


def _links(diffusion: Diffusion, rows: range, k: int, n_threads: int) -> Indices:
    whole, found = None if diffusion.is_chain else kernels.swept_matrix(diffusion, n_threads), []
    for first in rows[::COLUMNS_PER_BATCH]:
        stop = min(first + COLUMNS_PER_BATCH, rows.stop)
        if whole is None:
            batch = kernels.chained_columns(diffusion, first, stop, n_threads)
        else:
            batch = whole[first:stop]
        np.fill_diagonal(batch[:, first:], 0)
        indices, weights = neighbors.highest(batch, k, n_threads)
        found.append(np.where(weights > 0, indices, -1).astype(np.int32))
    return np.concatenate(found)


def diffuse_in_subspace(diffusion: Diffusion, start: Floats, n_threads: int) -> Floats:
    """Return F with F F' nearly proportional to the centred P*, less the identity that it ends on.

    A walk soon damps every vector that is not smooth on the graph, so P* is nearly of low rank.
    With an orthonormal basis B, each transition matrix P becomes the small matrix B' P B, in time
    linear in the samples. B is `start`, the views' coordinates, smoothed by the views' mean walk.
    """
    joint = normalize_rows(weighted_sum(diffusion.transitions, diffusion.shares))
    basis = start
    for _ in range(_SMOOTHING_STEPS):
        basis = centered_basis(times_dense(joint, basis, n_threads), n_threads, _MOST_BASIS_VECTORS)
    walks = [in_basis(walk, basis, n_threads) for walk in diffusion.transitions]
    statuses = [(walk + walk.T) / 2 for walk in walks]
    identity = diffusion.alpha * np.eye(basis.shape[1])
    for _ in range(diffusion.n_steps):
        others = [diffusion.others(statuses, view) for view in range(len(walks))]
        statuses = [P @ S @ P.T + identity for P, S in zip(walks, others, strict=True)]
    fused = weighted_sum(statuses, diffusion.shares) - identity * (diffusion.n_steps > 0)
    # A power of four changes no digit, and brings any alpha and number of steps within float32.
    _, exponent = np.frexp(np.abs(fused).max(initial=0))
    return times_dense(basis, positive_root(np.ldexp(fused, -2 * (exponent // 2)), RANK), n_threads)


def count_links(n_fused_neighbors: int | Auto, n_samples: int) -> int:
    """Return how many links each sample asks for in the fused graph."""
    is_auto = isinstance(n_fused_neighbors, str)
    least = int(np.clip(n_samples // 6, 2, 5))  # with fewer, a small group would fall apart
    count = max(least, round(_LINKED_SHARE * n_samples)) if is_auto else int(n_fused_neighbors)
    return min(count, n_samples - 1)


def plan_diffusion(
    walks: Sequence[Sparse], views: Sequence[Prepared], weights: Floats, alpha: float, n_steps: int
) -> Diffusion:
    """Describe the diffusion among the views that have weight.

    Cross diffusion passes every view's similarities through the others' walks, so a weight in the
    final mean alone would not keep a poor view from blurring a good one. So each walk follows the
    views' weighted mean, to the extent that it is distrusted, and wholly on a sample that it lacks.
    """
    samples, heard = np.arange(walks[0].shape[0]), np.flatnonzero(weights).tolist()
    walks, shares = [walks[at] for at in heard], np.maximum(weights[heard], LEAST_SHARE)
    trusts = shares[:, None] * [np.isin(samples, views[at].rows, kind="table") for at in heard]
    if (trusts < 1).any():
        mean = weighted_sum(walks, shares)
        mean, pairs = _scaled(mean, 1 / or_one(mean.sum(axis=1))), zip(walks, trusts, strict=True)
        walks = [_scaled(walk, trust) + _scaled(mean, 1 - trust) for walk, trust in pairs]
    return Diffusion.of(walks, shares, alpha, n_steps)


def link_most_similar(points: Floats, k: int, algorithm: Algorithm) -> Sparse:
    """Link each row, of unit length, to the k with the largest positive cosines, either way.

    An approximate fit compares a row with some random others, and links it to the same share of
    those. That is a random sample of the full graph's edges.
    """
    n, rng = len(points), np.random.default_rng(algorithm.seed * (not algorithm.is_exact))
    n_candidates = n if algorithm.is_exact else min(n, max(_LEAST_CANDIDATES, _COMPARED_PAIRS // n))
    count, is_sampled = max(1, round(k * n_candidates / n)), n_candidates < n
    order = rng.permutation(n) if is_sampled else np.arange(n)
    bounds = np.append(np.arange(0, n, max(_LEAST_ROWS, _PAIRS_PER_TASK // n_candidates)), n)
    # The windows of candidates are evenly spread, so that every row is in one equally often.
    offsets = rng.permutation(len(bounds) - 1) * n // (len(bounds) - 1) * is_sampled
    windows, n_threads = (order, offsets, n_candidates), algorithm.workers.n_threads
    linked = neighbors.most_similar(points, bounds, windows, count, n_threads)
    linked.sort(axis=1)  # which is faster than SciPy's sort
    return link_either_way(directed_graph(linked, points.dtype))


def joint_coordinates(views: Sequence[Prepared], weights: Floats, n_samples: int) -> Floats:
    """Set the views' centred coordinates side by side, by weight. A missing sample is at zero."""
    centered = (center(view.structure.coordinates) for view in views)
    return side_by_side(centered, views, weights, n_samples)


def side_by_side(
    factors: Iterable[Floats], views: Sequence[Prepared], weights: Floats, n_samples: int
) -> Floats:
    """Return F such that F F' is the weighted sum of each view's own F F'."""
    parts = []
    for own, view, weight in zip(factors, views, weights, strict=True):
        if weight > 0:
            parts.append(np.zeros((n_samples, own.shape[1]), np.float32))
            parts[-1][view.rows] = own * np.sqrt(weight)
    return np.hstack(parts)


def weigh_views(views: Sequence[Prepared]) -> Floats:
    """Weigh each view by the square of its strength. One without structure has no say.

    If no view has any, all count alike.
    """
    squares = np.square([view.structure.strength for view in views])
    if not squares.any():
        return np.ones(len(squares))
    return np.minimum(squares / (_GOOD_ENOUGH * squares.max()), 1)


def mean_walk(transitions: Sequence[Sparse], weights: Floats) -> Sparse:
    """Return the walk that takes each step in a view chosen by weight, among those it can."""
    return normalize_rows(weighted_sum(transitions, np.maximum(weights, 1e-6)))


def _scaled(matrix: Sparse, factors: Floats) -> Sparse:
    entries = matrix.data * np.repeat(factors.astype(matrix.dtype), np.diff(matrix.indptr))
    return with_entries(matrix, entries)
