"""Weigh the views, diffuse across them, and link each sample to those it is tied to most."""

from collections.abc import Iterable, Sequence

import numpy as np

from cdmafs._compute.workers import Algorithm
from cdmafs._core.arrays import or_one, unit_rows, weighted_sum, with_entries
from cdmafs._core.graphs import directed_graph, link_either_way, normalize_rows
from cdmafs._core.records import Prepared
from cdmafs._core.types import Auto, Floats, Sparse
from cdmafs._fuse.diffusion import LEAST_SHARE, Diffusion, diffuse_in_subspace
from cdmafs._kernels.neighbors import most_similar
from cdmafs._kernels.rows import center

# A view within this share of the best gets full weight: the rest says more about its width than
# about its quality.
_GOOD_ENOUGH = 0.5
# Unless the caller says otherwise, a sample links in G to this share of all. More would merge small
# groups, and fewer would reward features that only a few samples share. Empirical.
_LINKED_SHARE = 0.08
# An approximate fit compares this many pairs to find those links, and so many for each sample.
_COMPARED_PAIRS, _LEAST_CANDIDATES = 2**23, 256
_PAIRS_PER_TASK, _LEAST_ROWS = 2**17, 16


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


def fuse_in_subspace(diffusion: Diffusion, start: Floats, k: int, algorithm: Algorithm) -> Sparse:
    """Return G from a diffusion of low rank, whose basis grows from the coordinates `start`."""
    n, n_threads = len(start), algorithm.workers.n_threads
    points = unit_rows(diffuse_in_subspace(diffusion, start, n_threads))
    n_candidates = n if algorithm.is_exact else max(_LEAST_CANDIDATES, _COMPARED_PAIRS // n)
    rng = np.random.default_rng(algorithm.seed * (not algorithm.is_exact))
    return link_most_similar(points, k, n_candidates, rng, n_threads)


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


def link_most_similar(
    points: Floats, k: int, n_candidates: int, rng: np.random.Generator, n_threads: int
) -> Sparse:
    """Link each row, of unit length, to the k with the largest positive cosines, either way.

    With fewer candidates than rows, a row is compared with that many random others, and links to
    the same share of those. That is a random sample of the full graph's edges.
    """
    n = len(points)
    n_candidates = min(n, n_candidates)
    count = max(1, round(k * n_candidates / n))
    is_sampled = n_candidates < n
    order = rng.permutation(n) if is_sampled else np.arange(n)
    bounds = np.append(np.arange(0, n, max(_LEAST_ROWS, _PAIRS_PER_TASK // n_candidates)), n)
    # The windows of candidates are evenly spread, so that every row is in one equally often.
    offsets = rng.permutation(len(bounds) - 1) * n // (len(bounds) - 1) * is_sampled
    linked = most_similar(points, bounds, (order, offsets, n_candidates), count, n_threads)
    linked.sort(axis=1)  # which is faster than SciPy's sort
    return link_either_way(directed_graph(linked, points.dtype))
