"""Column statistics: ranges, sums of squares, products with a thin matrix, and which are empty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.products import is_wide, transpose_times_dense
from cdmafs._core import arrays
from cdmafs._core.arrays import or_one
from cdmafs._core.types import Floats, Mask, Matrix
from cdmafs._kernels.columns import transposed_product
from cdmafs._kernels.entries import column_sums, survey_columns
from cdmafs._kernels.rows import keep_columns, mark_columns


@dataclass(frozen=True)
class Moments:
    """Each column's sums. All are zero for a column that varies by no more than rounding error."""

    scatter: Floats  # of squares about its mean
    within: Floats  # of squares about its groups' means
    products: Floats  # with each column of the thin matrix


def moments(X: Matrix, thin: Floats, groups: Any, n_threads: int, squared: bool = False) -> Moments:
    """Measure a view's columns, or their squares, for which dense ones are centred first."""
    if not sparse.issparse(X) and (squared or is_wide(X)):  # one pass then gives all
        both = np.zeros((2, X.shape[1]))
        products = transposed_product(X, thin, n_threads, both, squares=squared)
    else:
        X = arrays.with_entries(X, np.square(X.data)) if squared else X
        products = transpose_times_dense(X, thin, n_threads)
        both = column_sums(X, n_threads)
    sums, squares = both
    scatter = squares - sums**2 / X.shape[0]
    within = scatter = scatter * (scatter > 1e-10 * squares)
    if groups is not None and len(sizes := np.bincount(groups)) > 1:
        within = squares - arrays.scatter_of_means(arrays.membership(groups, len(sizes)) @ X, sizes)
        within *= (within > 1e-5 * squares) & (scatter > 0)  # the groups' sums are in float32
    products[within == 0] = 0
    return Moments(scatter, within, products)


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
