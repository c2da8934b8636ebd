"""Fill the scattered missing values of a view."""

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._core.arrays import precision_of
from cdmafs._core.records import View
from cdmafs._core.types import Floats, Matrix

IMPUTATIONS = (None, "mean", "min")


def filled(view: View) -> Matrix:
    """Return a view's values, with each gap at its column's mean or at the view's least value."""
    if not view.impute:
        return view.values
    if view.impute == "mean":
        return fill_gaps(view.values, _exact_means(view.values))
    least = survey(view.values, 1).least
    return fill_gaps(view.values, np.full(len(least), least.min()))


def find_fills(values: Matrix, impute: str) -> Floats:
    """Return each column's mean or least value. It is 0 where none is known."""
    if impute == "mean":
        return _exact_means(values)
    return np.nan_to_num(survey(values, 1).least, posinf=0)


def fill_gaps(values: Matrix, fills: Floats) -> Matrix:
    """Return a copy with each NaN replaced by its column's fill."""
    filled = values.astype(precision_of(values), copy=True)
    if sparse.issparse(filled):
        is_gap = np.isnan(filled.data)
        filled.data[is_gap] = fills[filled.indices[is_gap]]
        filled.eliminate_zeros()
    else:
        np.copyto(filled, fills, where=np.isnan(filled), casting="same_kind")
    return filled


def _exact_means(values: Matrix) -> Floats:
    """Return the means of the columns with gaps, so that a constant column stays constant."""
    values = values.tocsc() if sparse.issparse(values) else values
    means = np.zeros(values.shape[1])
    for column in range(values.shape[1]):
        if sparse.issparse(values):
            stored = values.data[values.indptr[column] : values.indptr[column + 1]]
        else:
            stored = values[:, column]
        holes = np.isnan(stored)
        if holes.any():
            # Zeros are left out of the sum, so that dense and sparse storage give the same bits.
            known, n_known = stored[~holes & (stored != 0)], values.shape[0] - holes.sum()
            is_constant = len(known) == n_known > 0 and known.min() == known.max()
            mean = (known.astype(np.float64) / max(n_known, 1)).sum()
            means[column] = known[0] if is_constant else mean
    return means
