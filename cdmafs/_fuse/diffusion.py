"""Cross diffusion: each view's random walk smooths the other views' similarities.

With transition matrices P_v, the status matrices start as S_v = P_v and are updated together:

    S_v <- P_v (mean of the other views' S) P_v' + alpha I

P* is their mean after the last step. Means are weighted by the views' shares, and a single view
stands in for its own others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cdmafs._compute.products import times_dense
from cdmafs._compute.subspace import centered_basis, in_basis, positive_root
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


def diffused_matrix(diffusion: Diffusion, n_threads: int) -> Floats:
    """Return all of P*."""
    if diffusion.is_chain:
        return kernels.chained_columns(diffusion, 0, diffusion.starts[0].shape[0], n_threads).T
    return kernels.swept_matrix(diffusion, n_threads).copy()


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
