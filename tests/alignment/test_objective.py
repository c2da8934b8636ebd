import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs import Alignment, rbf_kernel, runtime_info
from cdmafs._alignment import Normalized, Pairs, Unnormalized
from cdmafs._compute import packing
from cdmafs._compute.packing import pack
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import store_by_density
from tests import twins
from tests.synthetic import random_graph, random_view

objectives = pytest.mark.parametrize("normalized", [False, True])


@pytest.fixture(params=["dense", "sparse", "mixed", "sparse in strips", "mixed in strips"])
def layout(request, monkeypatch):
    """A kind of view. Views this narrow would never repay strips, so the choice is forced."""
    kind, _, in_strips = request.param.partition(" ")
    monkeypatch.setattr(packing, "_STRIP_OVERHEAD", -np.inf if in_strips else np.inf)
    return kind


def assert_agree(found, expected, tolerance):
    assert_allclose(found[0], expected[0], rtol=tolerance)
    assert_allclose(found[1], expected[1], rtol=0, atol=tolerance * np.abs(expected[1]).max())


@objectives
@pytest.mark.parametrize("n", [7, 128, 129, 641])
def test_value_and_gradient_match_numpy(rng, simd, layout, normalized, n):
    X, graph = random_view(rng, n, 45, layout), random_graph(rng, n) + sparse.eye_array(n, k=1)
    graph, s = graph + graph.T, rng.random(45) * (np.arange(45) % 7 > 0)
    expected = twins.Alignment(X, graph, 0.7, normalized).value_and_grad(s)
    assert_agree(Alignment(X, graph, 0.7, normalized).value_and_grad(s), expected, 1e-9)


@objectives
def test_float32_keeps_four_digits(rng, simd, layout, normalized):
    X, s = random_view(rng, 300, 45, layout), rng.random(45)
    graph = twins.transition_matrix(X)
    expected = twins.Alignment(X, (graph + graph.T) / 2, 1.0, normalized).value_and_grad(s)
    found = Alignment(X.astype(np.float32), graph, 1.0, normalized).value_and_grad(s)
    assert_agree(found, expected, 1e-4)


@objectives
@pytest.mark.parametrize("is_thin", [False, True])
def test_slope_matches_finite_differences(rng, layout, normalized, is_thin):
    packed = pack(store_by_density(random_view(rng, 200, 30, layout), float))
    kind = Normalized if normalized else Unnormalized
    target = rng.normal(size=(200, 4)) if is_thin else random_graph(rng, 200)
    pairs = Pairs(packed, target, Workers())
    objective, weights = kind(pairs, 0.7), rng.random(30)
    value, slope = objective.value_and_slope(weights)
    steps = 1e-5 * np.eye(30)
    rises = [objective.value(weights + step) - objective.value(weights - step) for step in steps]
    assert_allclose(slope, np.array(rises) / 2e-5, atol=1e-6 * np.abs(slope).max())
    assert value == pytest.approx(objective.value(weights), rel=1e-9)


def test_dropping_columns_without_weight_changes_nothing(rng, layout):
    packed = pack(store_by_density(random_view(rng, 150, 40, layout), float))
    objective = Unnormalized(Pairs(packed, random_graph(rng, 150), Workers()), 1.0)
    weights = rng.random(40) * (np.arange(40) % 3 == 0)
    value, slope = objective.value_and_slope(weights)
    found = objective.value_and_slope(weights, np.flatnonzero(weights))
    assert_agree(found, (value, slope * (weights > 0)), 1e-10)


@objectives
def test_bits_do_not_depend_on_threads_or_storage(rng, layout, normalized):
    X, graph, s = random_view(rng, 1500, 60, layout), random_graph(rng, 1500), rng.random(60)
    wide = sparse.csr_array(X)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    value, gradient = Alignment(X, graph, 1.0, normalized, 1).value_and_grad(s)
    for stored, n_threads in (X, 2), (sparse.csc_matrix(X), 3), (wide, 8):
        other = Alignment(stored, graph, 1.0, normalized, n_threads).value_and_grad(s)
        assert other[0] == value
        assert_array_equal(other[1], gradient)


def test_tile_size_does_not_matter(rng, monkeypatch, layout):
    X, graph, s = random_view(rng, 100, 40, layout), random_graph(rng, 100), rng.random(40)
    expected = Alignment(X, graph).value_and_grad(s)
    for name in ("_DENSE_HEIGHT", "_MIXED_HEIGHT", "_SPARSE_HEIGHT", "_STRIP_HEIGHT"):
        monkeypatch.setattr(packing, name, 3)
    monkeypatch.setattr(packing, "_DENSE_WIDTH", 5)
    assert_agree(Alignment(X, graph).value_and_grad(s), expected, 1e-11)


def test_a_large_offset_does_not_cancel_the_distances(rng, layout):
    X, graph, s = random_view(rng, 90, 30, layout), random_graph(rng, 90), rng.random(30)
    expected = twins.Alignment(X, graph).value_and_grad(s)
    X[:, 3] += 1e7
    assert_agree(Alignment(X, graph).value_and_grad(s), expected, 1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_rbf_kernel_matches_numpy(rng, simd, layout, dtype, tolerance):
    X, s = random_view(rng, 270, 40, layout), rng.random(40)
    K = rbf_kernel(X.astype(dtype), s, 0.5)
    assert K.dtype == dtype
    assert_allclose(K, twins.rbf_kernel(X, s, 0.5), rtol=tolerance)


def test_the_exponential_holds_from_one_down_to_underflow(simd):
    x = np.sqrt(np.linspace(0, 800, 1001))
    X = np.zeros((len(x), 3))
    X[:, 0] = x
    assert_allclose(rbf_kernel(X, np.ones(3))[0], np.exp(-(x**2)), rtol=1e-14, atol=1e-130)


def test_a_flat_kernel_has_normalized_alignment_zero(rng):
    alignment = Alignment(rng.random((20, 3)), random_graph(rng, 20), normalized=True)
    value, gradient = alignment.value_and_grad(np.zeros(3))
    assert value == 0
    assert not gradient.any()


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_more_than_two_billion_pairs_give_right_values_in_little_memory(layout):
    # Two groups of equal rows, at distance 1, with G linking consecutive rows of the second.
    n, half = 47_000, 23_500
    X = np.zeros((n, 1 if layout == "dense" else 12))
    X[half:, 0] = 1
    if layout == "dense":
        X += 1
    else:
        half = n - 100
        X[:half] = 0
    graph = sparse.diags_array(1.0 * (np.arange(n - 1) >= half), offsets=1)
    graph = graph + graph.T
    tracemalloc.start()
    value, gradient = Alignment(X, graph).value_and_grad(np.ones(X.shape[1]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # HKH = 2 (1 - 1/e) z z', where z is the centred indicator of the second group.
    linear = graph.sum() * (half / n) ** 2
    assert value == pytest.approx(2 * (1 - np.exp(-1)) * linear, rel=1e-8)
    assert gradient[0] == pytest.approx(4 * np.exp(-1) * linear, rel=1e-8)
    assert peak < n * n / 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Alignment(np.eye(4), np.eye(3)), r"graph has shape \(3, 3\)"),
        (lambda: Alignment(np.eye(4), np.eye(4), sigma2=0), "sigma2 must be"),
        (lambda: Alignment(np.eye(4), np.eye(4)).value_and_grad([1]), "s has shape"),
        (lambda: rbf_kernel(np.eye(2), [1, np.nan]), "finite"),
        (lambda: rbf_kernel([[1, np.inf]], [1, 1]), "infinity at row 0, column 1"),
        (lambda: rbf_kernel(1e200 * np.eye(2), [1, 1]), "Rescale"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fuller_columns_go_to_strips_and_then_to_blas(rng, simd, dtype):
    shares = np.repeat([0.02, 0.25, 0.9], [200, 300, 20])
    X, graph = (0.1 * (rng.random((150, 520)) < shares)).astype(dtype), random_graph(rng, 150)
    thin, full = (pack(store_by_density(part, dtype)) for part in (X[:, :200], X))
    assert not thin.uses_strips
    assert full.uses_strips or (dtype, runtime_info()["simd"]) == (np.float64, "baseline")
    assert full.dense.shape[1] >= 20
    expected = twins.Alignment(X.astype(float), graph).value_and_grad(np.ones(520))
    assert_agree(Alignment(X, graph).value_and_grad(np.ones(520)), expected, 1e-4)


def test_a_low_rank_graph_matches_numpy(rng, simd, layout):
    X, F, s = random_view(rng, 300, 45, layout), rng.normal(size=(300, 7)), rng.random(45)
    objective = Normalized(Pairs(pack(store_by_density(X, float)), F, Workers()), 0.7)
    expected = twins.Alignment(X, F @ F.T, 0.7, normalized=True).value_and_slope(s)
    assert_agree(objective.value_and_slope(s * s), expected, 1e-9)
