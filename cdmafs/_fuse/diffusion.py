"""Cross diffusion: each view's random walk smooths the other views' similarities.

With transition matrices P_v, the status matrices start as S_v = P_v and are updated together:

    S_v <- P_v (mean of the other views' S) P_v' + alpha I

P* is their mean after the last step. Means are weighted by the views' shares, and a single view
stands in for its own others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cdmafs._compute.products import inner_products, times_dense
from cdmafs._compute.subspace import centered_basis, positive_root, subspace_iteration
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import weighted_sum
from cdmafs._core.graphs import normalize_rows
from cdmafs._core.types import Floats, Indices, Matrix, Sparse
from cdmafs._kernels import diffusion as kernels
from cdmafs._kernels import neighbors

# The others' mixture is found by subtraction, which a smaller weight would leave with no digits.
LEAST_SHARE = 1e-4
# Enough panels at a time for 64 threads.
COLUMNS_PER_BATCH = 64 * kernels.PANEL_WIDTH
_MOST_BASIS_VECTORS = 128
_SMOOTHING_STEPS = 2
RANK = 48  # of P*, and of the graph that the selection aims at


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
    def of(
        cls, transitions: Sequence[Sparse], weights: Floats, alpha: float, n_steps: int
    ) -> "Diffusion":
        """Describe the diffusion of views with these relative weights."""
        transposes = [matrix.T.tocsr() for matrix in transitions]
        return cls(transitions, transposes, transitions, weights / weights.sum(), alpha, n_steps)

    def symmetrized(self) -> "Diffusion":
        """Return the diffusion that ends in (P* + P*') / 2: each step commutes with transposing."""
        halves = zip(self.transitions, self.transposes, strict=True)
        return replace(self, starts=[(matrix + transpose) / 2 for matrix, transpose in halves])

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


def diffused_matrix(diffusion: Diffusion, n_threads: int) -> Floats:
    """Return all of P*."""
    if diffusion.is_chain:
        return kernels.chained_columns(diffusion, 0, diffusion.starts[0].shape[0], n_threads).T
    return kernels.swept_matrix(diffusion, n_threads).copy()


def strongest_links(diffusion: Diffusion, k: int, workers: Workers) -> Indices:
    """Find the k largest entries in each row of (P* + P*') / 2, off its diagonal.

    Each row lists their columns, largest first. Where an entry is zero it lists -1.
    """
    diffusion = diffusion.symmetrized()
    n = diffusion.starts[0].shape[0]
    if diffusion.is_chain:
        parts = workers.map(_chained_links, diffusion, n, k)
        found = [batch for part in parts for batch in part]
    else:
        matrix = kernels.swept_matrix(diffusion, workers.n_threads)
        found = _links_by_batch(lambda a, b: matrix[a:b], range(n), k, workers.n_threads)
    return np.concatenate(found)


def _chained_links(diffusion: Diffusion, rows: range, k: int, n_threads: int) -> list[Indices]:
    compute = partial(kernels.chained_columns, diffusion, n_threads=n_threads)
    return _links_by_batch(compute, rows, k, n_threads)


def _links_by_batch(
    get_rows: Callable[[int, int], Floats], rows: range, k: int, n_threads: int
) -> list[Indices]:
    found: list[Indices] = []
    for first in rows[::COLUMNS_PER_BATCH]:
        batch = get_rows(first, min(first + COLUMNS_PER_BATCH, rows.stop))
        np.fill_diagonal(batch[:, first:], 0)
        indices, weights = neighbors.highest(batch, k, n_threads)
        found.append(np.where(weights > 0, indices, -1).astype(np.int32))
    return found


def diffuse_in_subspace(diffusion: Diffusion, start: Floats, n_threads: int) -> Floats:
    """Return F with F F' nearly proportional to the centred P*, less the identity that it ends on.

    A walk soon damps every vector that is not smooth on the graph, so P* is nearly of low rank.
    With an orthonormal basis B, each transition matrix P becomes the small matrix B' P B, in time
    linear in the samples. B is `start`, the views' coordinates, smoothed by the views' mean walk.
    """
    joint = normalize_rows(weighted_sum(diffusion.transitions, diffusion.shares))
    smooth = partial(times_dense, joint, n_threads=n_threads)
    orthonormalize = partial(centered_basis, n_threads=n_threads, most=_MOST_BASIS_VECTORS)
    basis = subspace_iteration(smooth, orthonormalize, start, _SMOOTHING_STEPS)
    walks = [
        inner_products(basis, times_dense(walk, basis, n_threads), n_threads)
        for walk in diffusion.transitions
    ]
    statuses = [(walk + walk.T) / 2 for walk in walks]
    identity = diffusion.alpha * np.eye(basis.shape[1])
    for _ in range(diffusion.n_steps):
        statuses = [
            walk @ diffusion.others(statuses, view) @ walk.T + identity
            for view, walk in enumerate(walks)
        ]
    fused = weighted_sum(statuses, diffusion.shares) - identity * (diffusion.n_steps > 0)
    # A power of four changes no digit, and brings any alpha and number of steps within float32.
    _, exponent = np.frexp(np.abs(fused).max(initial=0))
    return times_dense(basis, positive_root(np.ldexp(fused, -2 * (exponent // 2)), RANK), n_threads)
