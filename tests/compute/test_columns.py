"""The passes over blocks of a dense matrix's columns, beside their NumPy twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdmafs._core.arrays import or_one
from cdmafs._kernels import columns

pytestmark = [
    pytest.mark.usefixtures("simd"),
    pytest.mark.parametrize("shape", [(2, 1), (90, 1601), (300, 130)]),
    pytest.mark.parametrize(
        "store", [np.asarray, np.asfortranarray, lambda X: X[::-1, ::-1].copy()[::-1, ::-1]]
    ),
]


def winsorized(X, limits):
    """Each column's two ends, and its mean and standard deviation between them."""
    low, high, is_done = -np.inf, np.inf, False
    for _ in range(6):
        mean = X.mean(axis=0)
        spread = or_one(np.abs(X - mean).mean(axis=0))
        reach = np.where(is_done, np.inf, limits * spread)
        low, high = np.maximum(low, mean - reach), np.minimum(high, mean + reach)
        X = X.clip(low, high)
        is_done |= np.abs(X.mean(axis=0) - mean) <= spread / 4
    return low, high, X.mean(axis=0), or_one(X.std(axis=0))


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32])
def test_z_scores_match_numpy_in_the_same_bits_on_any_threads(rng, shape, store, dtype):
    X, limits = rng.normal(500, 100, shape).astype(dtype), rng.uniform(1, 5, shape[1])
    X[0, ::7], limits[1::9] = -99_999_999, np.inf
    fitted = columns.fit_z_scores(store(X), limits, 3)
    assert_array_equal(fitted, columns.fit_z_scores(X, limits, 1))
    assert_allclose(fitted, winsorized(X.astype(float), limits), rtol=1e-7)
    lows, highs, means, deviations = fitted
    expected = (X.clip(lows, highs) - means) / deviations
    assert_allclose(columns.z_scores(store(X), fitted, 3), expected, rtol=1e-6)


@pytest.mark.parametrize("squares", [False, True])
@pytest.mark.parametrize("depth", [0, 16, 37])
def test_products_and_sums_match_numpy_on_any_threads(rng, shape, store, squares, depth):
    X, thin = rng.normal(1, 2, shape).astype("f"), rng.random((shape[0], depth))
    values = np.square(X - X.mean(axis=0, dtype=float)) if squares else X.astype(float)
    sums = np.zeros((2, shape[1]))
    found = columns.transposed_product(store(X), thin, 3, sums, squares)
    assert_array_equal(found, columns.transposed_product(X, thin, 1, squares=squares))
    assert_allclose(found, values.T @ thin, rtol=1e-5, atol=1e-4)
    assert_allclose(sums, [values.sum(axis=0), np.square(values).sum(axis=0)], rtol=1e-5)
