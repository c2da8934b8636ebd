"""Estimate P*'s weak entries in linear time, by asking in which cluster a walk ends.

Unrolled, a status matrix is A_T S_0 A_T' + alpha (A_0 A_0' + ... + A_(T-1) A_(T-1)'), where A_t is
a walk of t steps that changes view at each. An entry of A_t A_t' is the chance that two walks end
on the same sample. Here they need only end in the same cluster of a partition: with U the clusters'
indicators at unit length, A_t U stands in for A_t. It is narrow, and unlike a basis of
eigenvectors it has no negative entries, whose errors would drown the weak ties.

With three or more views, a walk takes the mean of the other views where the exact one branches.
"""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.sparse.csgraph import connected_components

from cdmafs._compute.products import times_dense
from cdmafs._core.arrays import weighted_sum
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._fuse.diffusion import Diffusion
from cdmafs._fuse.embedding import embed

_N_CLUSTERS = 64
_EMBEDDING_WIDTH = 32
_SAMPLES_PER_CLUSTER = 128  # that place the clusters' centres


def diffuse_within_blocks(
    diffusion: Diffusion, blocks: Sequence[Indices], rng: np.random.Generator, n_threads: int
) -> list[Floats]:
    """Return (P* + P*') / 2 among the samples of each block. The diagonals mean nothing."""
    joint = weighted_sum(diffusion.transitions, diffusion.shares)
    joint += joint.T
    clusters = _partition(joint, rng, n_threads)
    starts = [clusters.T @ times_dense(start, clusters, n_threads) for start in diffusion.starts]
    starts = [(start + start.T) / 2 for start in starts]
    walks, views = [clusters] * len(starts), range(len(starts))
    del clusters
    entries = [np.zeros((len(block),) * 2, np.float32) for block in blocks]

    def add_meetings(weight: float, middles: Sequence[Floats] | None = None) -> None:
        shares = np.repeat(weight * diffusion.shares, _N_CLUSTERS).astype(np.float32)
        for block, total in zip(blocks, entries, strict=True):
            by_view = [walk[block] for walk in walks]
            ends = np.hstack(by_view)
            moved = ends if middles is None else np.hstack(list(map(np.matmul, by_view, middles)))
            total += (moved * shares) @ ends.T

    for step in range(diffusion.n_steps):
        if step > 0:  # A_0 A_0' lies wholly on the diagonal, and its coarse form would not
            add_meetings(diffusion.alpha)
        starts = [diffusion.others(starts, view) for view in views]
        walks = [
            times_dense(diffusion.transitions[view], diffusion.others(walks, view), n_threads)
            for view in views
        ]
    add_meetings(1, starts)
    # Parts of the graph that no walk joins may still share a cluster.
    _, parts = connected_components(joint, connection="strong")
    for block, total in zip(blocks, entries, strict=True):
        total *= parts[block, None] == parts[block]
    return entries


def _partition(graph: Sparse, rng: np.random.Generator, n_threads: int) -> Floats:
    """Return U, by k-means on an embedding of a symmetric graph."""
    n = graph.shape[0]
    start = rng.standard_normal((n, _EMBEDDING_WIDTH), dtype=np.float32)
    places = embed(graph, start, n_threads)
    sample = places[rng.permutation(n)[: _N_CLUSTERS * _SAMPLES_PER_CLUSTER]]
    centers, _ = kmeans(sample, sample[:_N_CLUSTERS], thresh=1e-3)
    labels, _ = vq(places, centers)
    clusters = np.zeros((n, _N_CLUSTERS), np.float32)
    clusters[np.arange(n), labels] = 1 / np.sqrt(np.bincount(labels)[labels])
    return clusters
