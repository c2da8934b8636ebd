"""Cross diffusion in a basis of at most 128 vectors, not on n x n matrices.

A walk soon damps every vector that is not smooth on the graph, so P* is nearly of low rank. With an
orthonormal basis B of smooth vectors, each transition matrix P becomes the small matrix B' P B, and
the diffusion runs on those, for any number of views, in time linear in the samples.
"""

from functools import partial

import numpy as np

from cdmafs._compute.products import inner_products, times_dense
from cdmafs._compute.subspace import centered_basis, positive_root, subspace_iteration
from cdmafs._core.arrays import weighted_sum
from cdmafs._core.graphs import normalize_rows
from cdmafs._core.types import Floats
from cdmafs._fuse.diffusion import Diffusion

_MOST_BASIS_VECTORS = 128
_SMOOTHING_STEPS = 2
RANK = 48  # of P*, and of the graph that the selection aims at


def diffuse_in_subspace(diffusion: Diffusion, start: Floats, n_threads: int) -> Floats:
    """Return F with F F' nearly proportional to the centred P*, less the identity that it ends on.

    The basis is `start`, which holds the views' coordinates, smoothed by the views' mean walk.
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
