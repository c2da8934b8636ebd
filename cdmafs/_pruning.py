"""Sparse products that keep each row's largest entries, and so take linear time."""

from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._diffusion import Diffusion
from cdmafs._kernels import neighbors, products
from cdmafs._typing import Floats, Indices, Sparse
from cdmafs._view_weights import weighted_sum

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
            status = _pruned(transition, diffusion.others(previous, view), width, n_threads)
            status = _pruned(status, diffusion.transposes[view], width, n_threads)
            statuses.append(status + dtype.type(diffusion.alpha) * identity)
    fused = weighted_sum(statuses, diffusion.shares)
    fused = fused - sparse.diags_array(fused.diagonal(), format="csr")
    columns, values = products.pruned_product(identity, fused + fused.T, k, n_threads)
    columns, negated = neighbors.lowest(-values, k, n_threads, columns)
    return np.where(negated < 0, columns, -1).astype(np.int32), negated / -2


def largest_overlaps(X: Sparse, count: int, terms_per_row: int, n_threads: int) -> Indices:
    """Estimate where the largest entries in each row of X X' lie, for X without negative values.

    Each column lends only its largest entries, as many as keep the product within `terms_per_row`
    on average. Rare columns therefore count in full. Rows are padded with -1.
    """
    keep, columns = max(1, terms_per_row * X.shape[0] // X.nnz), X.T.tocsr()
    is_frequent = np.diff(columns.indptr) > keep
    if is_frequent.any():
        identity = sparse.eye_array(X.shape[1], dtype=X.dtype, format="csr")
        frequent, rare = identity[is_frequent], identity[~is_frequent]
        columns = sparse.vstack([_pruned(frequent, columns, keep, n_threads), rare @ columns])
        X = X @ sparse.vstack([frequent, rare]).T
    found, overlaps = products.pruned_product(X, columns, count, n_threads)
    return np.where(overlaps > 0, found, -1)


def _pruned(left: Sparse, right: Sparse, keep: int, n_threads: int) -> Sparse:
    columns, values = products.pruned_product(left, right, keep, n_threads)
    index_type: Any = np.int32 if 4 * values.size < 2**31 else np.int64
    starts = np.arange(0, values.size + 1, keep, dtype=index_type)
    shape = left.shape[0], right.shape[1]
    product = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
    product.eliminate_zeros()
    return product
