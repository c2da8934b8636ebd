"""Each sample's depth in a view, which the views may share without sharing any structure."""

from functools import partial

import numpy as np

from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.moments import moments
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Matrix
from cdmafs._kernels.entries import row_sums

# Depth raises all columns alike, so their slopes on it are near 1. A column outside these slopes
# is a marker that has moved the total itself.
_LEAST_SLOPE, _MOST_SLOPE = -1, 2
_FEW_COLUMNS = 50  # among fewer, the markers set the mean


def find_depths(scaled: Prepared, n_threads: int) -> Floats | None:
    """Return each row's mean scaled value, which follows its depth even after normalisation."""
    X, width = scaled.values, scaled.values.shape[1]
    if width < _FEW_COLUMNS:
        return None
    means = _row_sums(X, np.ones(width), n_threads)
    means -= means.mean()
    covariances = moments(X, means[:, None], None, n_threads).products[:, 0]
    slopes = covariances * width / (means @ means or 1)
    return _row_sums(X, ((slopes > _LEAST_SLOPE) & (slopes < _MOST_SLOPE)) / width, n_threads)


def _row_sums(X: Matrix, weights: Floats, n_threads: int) -> Floats:
    return visit(X, "depth", partial(_visit, weights), n_threads)[1]


def _visit(weights: Floats, X: Matrix, n_threads: int) -> Visited:
    return (), row_sums(X, weights, n_threads)
