"""Find the selected feature that each feature correlates with most strongly."""

from functools import partial

import numpy as np
from scipy import sparse

from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.products import transpose_times_dense
from cdmafs._core.arrays import or_one, to_dense
from cdmafs._core.groups import membership
from cdmafs._core.types import Floats, Indices, Matrix

_MOST_PRODUCTS = 2**24  # held at once
_COLUMNS_PER_PRODUCT = 64


def find_stand_ins(
    X: Matrix, selected: Indices, batches: Indices | None, scatter: Floats, n_threads: int
) -> tuple[Indices, Floats]:
    """Return each column's best selected column and their correlation within batches.

    `scatter` is each column's sum of squares within batches. A constant column gets -1 and NaN.
    """
    n, width = X.shape
    groups = np.zeros(n, np.intp) if batches is None else batches
    sizes, lengths = np.bincount(groups), np.sqrt(or_one(scatter))
    best, correlations = np.full(width, selected[0]), np.zeros(width)
    step = max(_COLUMNS_PER_PRODUCT, _MOST_PRODUCTS // width)
    for part in np.split(selected, range(step, len(selected), step)):
        function = partial(_products, part, len(sizes))
        (products, sums), _ = visit(X, "stand-ins", function, n_threads, groups)
        products = products - sums.T @ (to_dense(sums[:, part]) / sizes[:, None])
        products *= (scatter[part] > 0) / lengths[part] / lengths[:, None]
        places = np.abs(products).argmax(axis=1)
        found = products[np.arange(width), places].clip(-1, 1)
        is_better = np.abs(found) > np.abs(correlations)
        best[is_better], correlations[is_better] = part[places[is_better]], found[is_better]
    best[scatter == 0], correlations[scatter == 0] = -1, np.nan
    best[selected], correlations[selected] = selected, 1
    return best, correlations


def _products(
    columns: Indices, n_groups: int, X: Matrix, groups: Indices, n_threads: int
) -> Visited:
    chosen, step = X[:, columns], _COLUMNS_PER_PRODUCT
    chosen = chosen.tocsc() if sparse.issparse(chosen) else chosen
    products = [
        transpose_times_dense(X, to_dense(chosen[:, start : start + step]), n_threads)
        for start in range(0, len(columns), step)
    ]
    return (np.hstack(products), membership(groups, n_groups) @ X), None
