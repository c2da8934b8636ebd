"""Estimate P*'s weak entries in linear time, by asking in which cell a walk ends.

Unrolled, a status matrix is A_T S_0 A_T' + alpha (A_0 A_0' + ... + A_(T-1) A_(T-1)'), where A_t is
a walk of t steps that changes view at each. An entry of A_t A_t' is the chance that two walks end
on the same sample. Here they need only end in the same cell of a partition: with U the cells'
indicators at unit length, A_t U stands in for A_t. It is narrow, and unlike a basis of
eigenvectors it has no negative entries, whose errors would drown the weak ties.

With three or more views, a walk takes the mean of the other views where the exact one branches.
"""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.sparse.csgraph import connected_components

from cdmafs._diffusion import Diffusion
from cdmafs._embedding import PANEL_WIDTH, embed
from cdmafs._kernels.products import panel_product
from cdmafs._typing import Floats, Indices, Sparse
from cdmafs._view_weights import weighted_sum

_N_CELLS = 4 * PANEL_WIDTH
_EMBEDDING_WIDTH = 2 * PANEL_WIDTH
_SAMPLES_PER_CELL = 128  # that place the cells' centres


def diffuse_within_blocks(
    diffusion: Diffusion, blocks: Sequence[Indices], rng: np.random.Generator, n_threads: int
) -> list[Floats]:
    """Return (P* + P*') / 2 among the samples of each block. The diagonals mean nothing."""
    joint = weighted_sum(diffusion.transitions, diffusion.shares)
    joint += joint.T
    cells = _partition(joint, rng, n_threads)
    starts = [cells.T @ panel_product(start, cells, n_threads) for start in diffusion.starts]
    starts = [(start + start.T) / 2 for start in starts]
    walks, views = [cells] * len(starts), range(len(starts))
    del cells
    entries = [np.zeros((len(block),) * 2, np.float32) for block in blocks]

    def add_meetings(weight: float, middles: Sequence[Floats] | None = None) -> None:
        shares = np.repeat(weight * diffusion.shares, _N_CELLS).astype(np.float32)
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
            panel_product(diffusion.transitions[view], diffusion.others(walks, view), n_threads)
            for view in views
        ]
    add_meetings(1, starts)
    # Parts of the graph that no walk joins may still share a cell.
    _, parts = connected_components(joint, connection="strong")
    for block, total in zip(blocks, entries, strict=True):
        total *= parts[block, None] == parts[block]
    return entries


def _partition(graph: Sparse, rng: np.random.Generator, n_threads: int) -> Floats:
    """Return U, by k-means on an embedding of a symmetric graph."""
    n = graph.shape[0]
    start = rng.standard_normal((n, _EMBEDDING_WIDTH), dtype=np.float32)
    places = embed(graph, start, n_threads)
    sample = places[rng.permutation(n)[: _N_CELLS * _SAMPLES_PER_CELL]]
    centers, _ = kmeans(sample, sample[:_N_CELLS], thresh=1e-3)
    labels, _ = vq(places, centers)
    cells = np.zeros((n, _N_CELLS), np.float32)
    cells[np.arange(n), labels] = 1 / np.sqrt(np.bincount(labels)[labels])
    return cells
