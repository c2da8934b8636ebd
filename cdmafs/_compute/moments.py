"""Column statistics: ranges, sums of squares, products with a thin matrix, and which are empty."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cdmafs._compute.products import is_wide, transpose_times_dense
from cdmafs._core import arrays
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._kernels.columns import transposed_product
from cdmafs._kernels.entries import column_sums, survey_columns
from cdmafs._kernels.rows import keep_columns, mark_columns


@dataclass(frozen=True)
class Moments:
    """Each column's sums. All are zero for a column that varies by no more than rounding error."""

    scatter: Floats  # of squares about its mean
    within: Floats  # of squares about its groups' means
    products: Floats  # with each column of the thin matrix


def moments(X: Matrix, thin: Floats, groups: Indices | None, n_threads: int) -> Moments:
    """Measure a view's columns."""
    if is_wide(X):  # one pass then gives all
        products = transposed_product(X, thin, n_threads, both := np.zeros((2, X.shape[1])))
    else:
        products = transpose_times_dense(X, thin, n_threads)
        both = column_sums(X, n_threads)
    sums, squares = both
    within = scatter = _scatter(sums, squares, X.shape[0])
    if groups is not None and len(sizes := np.bincount(groups)) > 1:
        within = squares - arrays.scatter_of_means(arrays.membership(groups, len(sizes)) @ X, sizes)
        within *= (within > 1e-5 * squares) & (scatter > 0)  # the groups' sums are in float32
    products[within == 0] = 0
    return Moments(scatter, within, products)


def moments_of_squares(X: Matrix, thin: Floats, n_threads: int) -> Moments:
    """Measure the squares of a view's columns, in float32. Dense columns are centred first."""
    if sparse.issparse(X):
        return moments(arrays.with_entries(X, np.square(X.data)), thin, None, n_threads)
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
    return Survey((filled - gaps) / arrays.or_one(X.shape[0] - gaps), gaps, least, greatest)


def _scatter(sums: Floats, squares: Floats, n: int) -> Floats:
    scatter = squares - sums**2 / max(n, 1)
    return scatter * (scatter > 1e-10 * squares)


# Every column costs about a kilobyte in a fit, which matters only beyond this many.
_WIDE = 2**18


def is_mostly_empty(matrix: Matrix) -> bool:
    """Tell a matrix, such as one of hashed words, whose empty columns would cost more than it."""
    return sparse.issparse(matrix) and matrix.shape[1] > max(_WIDE, 2 * matrix.nnz)


def used_columns(matrix: Matrix, n_threads: int) -> Mask:
    """Tell the columns that are not all zero, or the first if there is none."""
    if sparse.issparse(matrix):
        is_used = mark_columns(matrix, n_threads)
    elif not (is_used := matrix[0] != 0).all():
        is_used = matrix.any(axis=0)
    is_used[0] |= not is_used.any()
    return is_used


def drop_empty_columns(matrix: Matrix, is_kept: Mask, n_threads: int) -> Matrix:
    """Keep these columns, among which must be all that are used."""
    if not sparse.issparse(matrix) and arrays.density(matrix) > arrays.SPARSE_DENSITY:
        return matrix[:, is_kept]
    return keep_columns(arrays.to_sparse(matrix, arrays.precision_of(matrix)), is_kept, n_threads)
