"""Column statistics: sums, sums of squares, and products with a thin matrix, in one pass."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cdmafs._compute.chunks import Chunk, sum_columns
from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.products import transpose_times_dense
from cdmafs._core.groups import membership, scatter_of_means
from cdmafs._core.types import Floats, Indices, Matrix


@dataclass(frozen=True)
class Moments:
    """Each column's sums. All are zero for a column that varies by no more than rounding error."""

    scatter: Floats  # of squares about its mean
    within: Floats  # of squares about its groups' means
    products: Floats  # with each column of the thin matrix


def moments(X: Matrix, thin: Floats, groups: Indices | None, n_threads: int) -> Moments:
    """Measure a view's columns. Rows of group -1 are left out, and `thin` must be zero there."""
    groups = np.zeros(X.shape[0], np.intp) if groups is None else groups
    sizes = np.bincount(groups[groups >= 0], minlength=1)
    function = partial(_sums, len(sizes))
    (sums, squares, by_group, products), _ = visit(X, "columns", function, n_threads, thin, groups)
    scatter = squares - sums**2 / max(sizes.sum(), 1)
    scatter *= scatter > 1e-10 * squares
    within = scatter
    if len(sizes) > 1:
        within = squares - scatter_of_means(by_group, sizes)
        within *= (within > 1e-5 * squares) & (scatter > 0)  # the groups' sums are in float32
    products[within == 0] = 0
    return Moments(scatter, within, products)


def column_sums(X: Matrix, n_threads: int, row_weights: Floats | None = None) -> Floats:
    """Return each column's sum and its sum of squares, after weighting the rows.

    A chunk is summed in the precision of the weights, which is float64 by default.
    """
    weights = np.ones(X.shape[0]) if row_weights is None else row_weights

    def sums(chunk: Chunk) -> list[Floats]:
        x, own = chunk.values.astype(weights.dtype, copy=False), weights[chunk.rows]
        return [chunk.column_sums(x, own), chunk.column_sums(x * x, own * own)]

    return sum_columns(sums, X, n_threads)


def _sums(n_groups: int, X: Matrix, thin: Floats, groups: Indices, n_threads: int) -> Visited:
    by_group = membership(groups, n_groups) @ X if n_groups > 1 else 0
    products = transpose_times_dense(X, thin, n_threads)
    return (*column_sums(X, n_threads, (groups >= 0) * 1.0), by_group, products), None
