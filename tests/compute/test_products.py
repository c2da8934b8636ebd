import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs._compute.products import times_dense, transpose_times_dense
from cdmafs._system.pools import serial_blas
from tests.synthetic import random_graph


@pytest.mark.parametrize("width", [1, 15, 16, 17, 40])
def test_a_product_takes_any_width_and_each_column_has_the_same_bits(rng, width):
    graph, dense = random_graph(rng, 300), rng.random((300, 40), dtype=np.float32)
    found = times_dense(graph, dense[:, :width], 2)
    assert_allclose(found, graph @ dense[:, :width], rtol=1e-5)
    assert_array_equal(found, times_dense(graph, dense, 1)[:, :width])


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(9000, 40), (40, 9000)])
@serial_blas()
def test_both_products_match_numpy_at_any_thread_count(rng, store, shape):
    X = store(rng.random(shape, dtype=np.float32) * (rng.random(shape) < 0.3))
    for multiply, matrix in (times_dense, X), (transpose_times_dense, X.T):
        thin = rng.random((matrix.shape[1], 70), dtype=np.float32)
        assert_allclose(multiply(X, thin, 3), matrix @ thin, rtol=1e-4)
        assert_array_equal(multiply(X, thin, 3), multiply(X, thin, 1))


@pytest.mark.parametrize("width", [16, 32, 48, 64, 80, 96, 150])
def test_products_over_many_tiles_match_scipy(rng, simd, width):
    X = sparse.random_array((150, 20_000), density=0.02, format="csr", dtype="f", random_state=rng)
    for multiply, matrix in (times_dense, X), (transpose_times_dense, X.T):
        thin = rng.random((matrix.shape[1], width), dtype=np.float32)
        assert_allclose(multiply(X, thin, 2), matrix @ thin, rtol=1e-4)


@pytest.mark.parametrize("shape", [(700, 30), (30, 700), (1, 1), (600, 1), (1, 600), (0, 5)])
@pytest.mark.parametrize("layout", [np.s_[::2, 1::2], np.s_[::-2, ::2], "rows", "columns"], ids=str)
def test_a_dense_product_reads_any_layout(rng, shape, layout):
    whole = rng.random((2 * shape[0], 2 * shape[1]), dtype=np.float32)
    whole = np.asfortranarray(whole) if layout == "columns" else whole
    X = whole[: shape[0], : shape[1]] if isinstance(layout, str) else whole[layout]
    thin = rng.random((4, shape[1]), dtype=np.float32).T
    assert_allclose(times_dense(X, thin, 2), X @ thin, rtol=1e-4)
