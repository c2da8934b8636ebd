"""Regression under the penalty |W|_21, the sum of the lengths of W's rows."""

import numpy as np
from scipy import sparse
from sklearn.linear_model import ridge_regression

from cdmafs._core.types import Floats, Matrix

# No row counts as shorter than this, so that a row at zero has a finite weight.
_MIN_LENGTH = 1e-6


def row_lengths(W: Floats) -> Floats:
    """Return the terms of |W|_21, smoothed at zero."""
    return np.hypot(np.linalg.norm(W, axis=1), _MIN_LENGTH)


def scale_columns(X: Matrix, factors: Floats) -> Matrix:
    """Multiply each column by its factor, keeping the storage."""
    return X @ sparse.diags_array(factors) if sparse.issparse(X) else X * factors


def reweighted_ridge(
    X: Matrix,
    targets: Floats,
    penalty: float,
    previous: Floats | None = None,
    sample_weight: Floats | None = None,
) -> Floats:
    """Return a W at which ``|XW - targets|^2 + penalty |W|_21`` is no higher than at `previous`.

    The quadratic that majorises |W|_21 at `previous` gives a ridge problem on rescaled
    columns. scikit-learn solves that in the smaller of its n x n and D x D forms.
    """
    factors = np.ones(X.shape[1]) if previous is None else np.sqrt(2 * row_lengths(previous))
    solution = ridge_regression(
        scale_columns(X, factors), targets, penalty, sample_weight=sample_weight, solver="cholesky"
    )
    return factors[:, None] * np.atleast_2d(solution).T
