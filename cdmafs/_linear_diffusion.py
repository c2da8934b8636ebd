"""Cross diffusion in linear time: pruned for P*'s largest entries, and of low rank for the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._diffusion import Diffusion
from cdmafs._embedding import PANEL_WIDTH, multiply, slow_modes
from cdmafs._kernels import neighbors, products
from cdmafs._typing import Floats, Indices, Matrix, Sparse
from cdmafs._view_weights import weighted_sum

PRUNED_WIDTH = 32
# The rank is as high as this many values allow, within these bounds.
_BASIS_VALUES = 2**20
_RANKS = (4 * PANEL_WIDTH, 24 * PANEL_WIDTH)


def strongest_links_pruned(diffusion: Diffusion, k: int, n_threads: int) -> Indices:
    """Estimate `strongest_links`, keeping each row's largest entries after every product.

    The rows are not rescaled afterwards, which would inflate those that lost most.
    """
    n, dtype = diffusion.starts[0].shape[0], diffusion.starts[0].dtype
    width = min(max(PRUNED_WIDTH, k), n)
    identity = sparse.eye_array(n, dtype=dtype, format="csr")
    statuses = list(diffusion.starts)
    for _ in range(diffusion.n_steps):
        previous, statuses = statuses, []
        for view, transition in enumerate(diffusion.transitions):
            status = _pruned(transition, _others(previous, diffusion, view), width, n_threads)
            status = _pruned(status, diffusion.transposes[view], width, n_threads)
            statuses.append(status + dtype.type(diffusion.alpha) * identity)
    fused = weighted_sum(statuses, diffusion.shares)
    fused = fused - sparse.diags_array(fused.diagonal(), format="csr")
    columns, values = products.pruned_product(identity, fused + fused.T, k, n_threads)
    columns, negated = neighbors.lowest(-values, k, n_threads, columns)
    return np.where(negated < 0, columns, -1).astype(np.int32)


def low_rank_diffusion(
    diffusion: Diffusion, rng: np.random.Generator, n_threads: int
) -> tuple[Floats, Floats]:
    """Return U and C such that U C U' is close to (P* + P*') / 2 off the diagonal.

    U spans the slow modes of the views' joint graph, and the diffusion runs on the small matrices
    U' P_v U.
    """
    joint = weighted_sum(diffusion.transitions, diffusion.shares)
    n = joint.shape[0]
    rank = int(np.clip(min(n, _BASIS_VALUES // n) // PANEL_WIDTH * PANEL_WIDTH, *_RANKS))
    start = rng.standard_normal((n, rank), dtype=np.float32)
    basis = slow_modes(joint + joint.T, start, n_threads)
    walks = [basis.T @ multiply(matrix, basis, n_threads) for matrix in diffusion.transitions]
    statuses, identity = walks, diffusion.alpha * np.eye(rank)
    for step in range(diffusion.n_steps):
        # The last identity lies wholly on the diagonal, and its projection would not.
        added = identity if step < diffusion.n_steps - 1 else 0
        statuses = [
            walk @ _others(statuses, diffusion, view) @ walk.T + added
            for view, walk in enumerate(walks)
        ]
    core = weighted_sum(statuses, diffusion.shares)
    return basis, ((core + core.T) / 2).astype(np.float32)


def _others(statuses: Sequence[Matrix], diffusion: Diffusion, view: int) -> Matrix:
    """Return the weighted mean of the other views' status matrices."""
    if diffusion.is_chain:
        return statuses[-1 - view]
    shares = np.delete(diffusion.shares, view)
    return weighted_sum([*statuses[:view], *statuses[view + 1 :]], shares / shares.sum())


def _pruned(left: Sparse, right: Sparse, keep: int, n_threads: int) -> Sparse:
    columns, values = products.pruned_product(left, right, keep, n_threads)
    index_type: Any = np.int32 if 4 * values.size < 2**31 else np.int64
    starts = np.arange(0, values.size + 1, keep, dtype=index_type)
    product = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=left.shape)
    product.eliminate_zeros()
    return product
