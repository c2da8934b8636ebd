"""Estimate P*'s strong entries in linear time, by keeping only each row's largest at every step."""

import numpy as np
from scipy import sparse

from cdmafs._compute.products import times_pruned
from cdmafs._core.arrays import weighted_sum
from cdmafs._core.graphs import without_loops
from cdmafs._core.types import Floats, Indices
from cdmafs._fuse.diffusion import Diffusion
from cdmafs._kernels import neighbors, products

PRUNED_WIDTH = 32


def strongest_links_pruned(diffusion: Diffusion, k: int, n_threads: int) -> tuple[Indices, Floats]:
    """Estimate `strongest_links`, and bound their entries from below, pruning after every product.

    The rows are not rescaled afterwards, which would inflate those that lost most.
    """
    n, dtype = diffusion.starts[0].shape[0], diffusion.starts[0].dtype
    width = min(max(PRUNED_WIDTH, k), n)
    identity = sparse.eye_array(n, dtype=dtype, format="csr")
    statuses = list(diffusion.starts)
    for _ in range(diffusion.n_steps):
        previous, statuses = statuses, []
        for view, transition in enumerate(diffusion.transitions):
            status = times_pruned(transition, diffusion.others(previous, view), width, n_threads)
            status = times_pruned(status, diffusion.transposes[view], width, n_threads)
            statuses.append(status + dtype.type(diffusion.alpha) * identity)
    fused = without_loops(weighted_sum(statuses, diffusion.shares))
    columns, values = products.pruned_product(identity, fused + fused.T, k, n_threads)
    columns, negated = neighbors.lowest(-values, k, n_threads, columns)
    return np.where(negated < 0, columns, -1).astype(np.int32), negated / -2
