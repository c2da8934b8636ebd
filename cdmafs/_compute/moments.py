"""Column statistics: ranges, sums of squares, products with a thin matrix, and which are empty."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import sparse

from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.products import is_wide, map_rows, transpose_times_dense
from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import (
    SPARSE_DENSITY,
    density,
    or_one,
    precision_of,
    to_sparse,
    with_entries,
)
from cdmafs._core.groups import membership, scatter_of_means
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._kernels.columns import transposed_product
from cdmafs._kernels.entries import column_sums, survey_columns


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
    within = scatter = _scatter(sums, squares, sizes.sum())
    if len(sizes) > 1:
        within = squares - scatter_of_means(by_group, sizes)
        within *= (within > 1e-5 * squares) & (scatter > 0)  # the groups' sums are in float32
    products[within == 0] = 0
    return Moments(scatter, within, products)


def moments_of_squares(X: Matrix, thin: Floats, n_threads: int) -> Moments:
    """Measure the squares of a view's columns, in float32. Dense columns are centred first."""
    if sparse.issparse(X):
        return moments(with_entries(X, np.square(X.data)), thin, None, n_threads)
    sums = np.zeros((2, X.shape[1]))
    products = transposed_product(X, thin, n_threads, sums, squares=True)
    scatter = _scatter(sums[0], sums[1], len(X))
    products[scatter == 0] = 0
    return Moments(scatter, scatter, products)


@dataclass(frozen=True)
class Survey:
    """What each column of a view holds."""

    shares: Floats  # of its known values, that are not zero
    gaps: Floats  # the count of NaN
    least: Floats
    greatest: Floats

    @property
    def varies(self) -> Mask:
        """The columns whose known values are not all alike."""
        return self.least < self.greatest


def survey(X: Matrix, n_threads: int) -> Survey:
    """Describe a view's columns, in one pass."""
    filled, gaps, least, greatest = survey_columns(X, n_threads)
    if sparse.issparse(X):
        has_zeros = filled < X.shape[0]
        least[has_zeros & (least > 0)] = greatest[has_zeros & (greatest < 0)] = 0
    return Survey((filled - gaps) / or_one(X.shape[0] - gaps), gaps, least, greatest)


def _scatter(sums: Floats, squares: Floats, n: int) -> Floats:
    scatter = squares - sums**2 / max(n, 1)
    return scatter * (scatter > 1e-10 * squares)


def _sums(n_groups: int, X: Matrix, thin: Floats, groups: Indices, n_threads: int) -> Visited:
    by_group = membership(groups, n_groups) @ X if n_groups > 1 else 0
    if is_wide(X) and groups.min() >= 0:  # one pass then gives all
        sums = np.zeros((2, X.shape[1]))
        products = transposed_product(X, thin, n_threads, sums)
        return (*sums, by_group, products), None
    products = transpose_times_dense(X, thin, n_threads)
    return (*column_sums(X, n_threads, (groups >= 0) * 1.0), by_group, products), None


# Every column costs about a kilobyte in a fit, which matters only beyond this many.
_WIDE = 2**18


def is_mostly_empty(matrix: Matrix) -> bool:
    """Tell a matrix, such as one of hashed words, whose empty columns would cost more than it."""
    return sparse.issparse(matrix) and matrix.shape[1] > max(_WIDE, 2 * matrix.nnz)


def used_columns(matrix: Matrix, n_threads: int) -> Mask:
    """Tell the columns that are not all zero, or the first if there is none."""
    if sparse.issparse(matrix):
        parts = np.array_split(matrix.indices, 1 if is_mostly_empty(matrix) else n_threads)
        marks = map_threads(partial(_mark, matrix.shape[1]), parts, n_threads)
        is_used = reduce(np.logical_or, marks)
    elif not (is_used := matrix[0] != 0).all():
        is_used = matrix.any(axis=0)
    is_used[0] |= not is_used.any()
    return is_used


def _mark(width: int, columns: Indices) -> Mask:
    is_marked = np.zeros(width, bool)
    is_marked[columns] = True
    return is_marked


def drop_empty_columns(matrix: Matrix, is_kept: Mask, n_threads: int) -> Matrix:
    """Keep these columns, among which must be all that are used."""
    if not sparse.issparse(matrix):
        if density(matrix) > SPARSE_DENSITY:
            return matrix[:, is_kept]
        matrix = to_sparse(matrix, precision_of(matrix))
    numbers, old = np.cumsum(is_kept, dtype=matrix.indices.dtype) - 1, matrix.indices
    new = np.empty_like(old)
    map_rows(lambda at: numbers.take(old[at], out=new[at], mode="clip"), old[:, None], n_threads)
    kept = sparse.csr_array((matrix.data, new, matrix.indptr), (matrix.shape[0], numbers[-1] + 1))
    kept.has_sorted_indices = matrix.has_sorted_indices
    return kept
