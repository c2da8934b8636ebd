import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdmafs._compute.moments import moments
from cdmafs._core.arrays import largest
from cdmafs._select.screening import quadratic_shares


def test_a_short_wide_view_is_measured_as_numpy_does(rng):
    X, thin = rng.normal(1, 2, (30, 20_000)).astype("f"), rng.normal(size=(30, 3)).astype("f")
    assert_allclose(moments(X, thin, None, 2).scatter, 30 * X.var(axis=0), rtol=1e-5)
    squares = np.square(X - X.mean(axis=0))
    expected = np.square(squares.T @ (thin - thin.mean(axis=0))).sum(axis=1) / squares.var(axis=0)
    assert_allclose(quadratic_shares(X, thin, 2), expected / 30, atol=1e-4)


@pytest.mark.parametrize("count", [0, 1, 40, 97, 100, 120])
def test_the_largest_are_the_start_of_a_full_sort(rng, count):
    values, tie_breaks = rng.integers(5, size=(2, 100)).astype(float)
    values[::20] = np.nan
    assert_array_equal(largest(values, count), np.argsort(-values, kind="stable")[:count])
    expected = np.lexsort((-tie_breaks, -values))[:count]
    assert_array_equal(largest(values, count, tie_breaks), expected)
