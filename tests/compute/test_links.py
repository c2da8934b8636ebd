"""The kernels that follow a graph's links, beside NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs._kernels.links import compare_rows, take_steps


def test_steps_land_on_the_quantiles_of_their_rows(rng):
    P = rng.random((60, 60)) * (rng.random((60, 60)) < 0.1) + np.eye(60, k=1) + np.eye(60, k=-59)
    P /= P.sum(axis=1, keepdims=True)
    graph, samples = sparse.csr_array(P), rng.integers(60, size=(200, 1))
    cumulative, quantiles = np.cumsum(graph.data), rng.random((200, 6))
    expected = (P.cumsum(axis=1)[samples] < quantiles[..., None]).sum(axis=-1)
    assert_array_equal(take_steps(graph, cumulative, samples, quantiles), expected)
    # Rounding in the sums must not lead into another row.
    extremes = take_steps(graph, cumulative, samples, np.tile([0.0, 1.0], (200, 1)))
    assert P[samples, extremes].all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("store", [np.array, sparse.csr_array])
@pytest.mark.parametrize("as_distances", [False, True])
def test_rows_are_compared_alike_on_any_number_of_threads(rng, dtype, store, as_distances):
    X = (rng.normal(size=(300, 200)) * (rng.random((300, 200)) < 0.3)).astype(dtype)
    X[0] = 0
    ends = rng.integers(300, size=(2, 4000))
    first, second = X.astype(np.float64)[ends]
    expected = ((first - second) ** 2 if as_distances else first * second).sum(axis=1)
    one, two = (compare_rows(store(X), ends, n, as_distances) for n in (1, 2))
    assert_allclose(one, expected, atol=1e-10)
    assert_array_equal(one, two)
