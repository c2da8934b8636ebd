"""Each sample's depth in a view, which the views may share without sharing any structure."""

from functools import partial

import numpy as np

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.moments import moments
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Matrix
from cdmafs._prepare.profile import FEW_COLUMNS, working_values

# Depth raises all columns alike, so their slopes on it are near 1. A column outside these slopes
# is a marker that has moved the total itself.
_LEAST_SLOPE, _MOST_SLOPE = -1, 2


def find_depths(view: View, scaled: Prepared, n_threads: int) -> Floats | None:
    """Return the logarithm of each row's total, or the row's mean if values can be negative."""
    if scaled.depth is not None:
        weights = scaled.depth.weights * _is_typical(scaled.depth.slopes)
        given = (
            view.values.then(scaled.depth.read) if view.pilot else scaled.depth.read(view.values)
        )
        totals = np.abs(_row_sums(given, weights, n_threads))
        return np.log(totals + totals.mean() / 100) if totals.any() else None
    width = view.values.shape[1]
    if width <= FEW_COLUMNS:
        return None
    means = _row_sums(scaled.values, np.full(width, 1 / width), n_threads)
    means -= means.mean()
    covariances = moments(scaled.values, means[:, None], None, n_threads).products[:, 0]
    return _row_sums(
        scaled.values, _is_typical(covariances / (means @ means or 1)) / width, n_threads
    )


def _is_typical(slopes: Floats) -> np.ndarray:
    return (slopes > _LEAST_SLOPE) & (slopes < _MOST_SLOPE)


def _row_sums(X: Matrix, weights: Floats, n_threads: int) -> Floats:
    return visit(X, "depth", partial(_visit, weights), n_threads)[1].astype(np.float32)


def _visit(weights: Floats, X: Matrix, n_threads: int) -> Visited:
    def sums(chunk: Chunk) -> Floats:
        return chunk.row_sums(working_values(chunk), weights)

    return (), Chunks(X, n_threads).stack(sums)
