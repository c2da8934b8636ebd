import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdmafs._kernels import neighborhood
from tests import twins


def problem(rng, n, n_columns, n_anchors=37):
    panel, values = rng.normal(size=(n, 4)), 0.5 * rng.normal(size=(n, n_columns))
    anchors = np.append(rng.integers(n, size=n_anchors - 2), [0, n - 1])
    neighbors = (anchors[:, None] + rng.integers(1, n, (n_anchors, 5))) % n
    norms = np.square(panel).sum(axis=1)
    return panel, (panel / np.sqrt(norms)[:, None], norms, None), values, anchors, neighbors


@pytest.mark.parametrize("n", [2, 17, 300])
@pytest.mark.parametrize("beta", [0.1, 6])
def test_the_rows_moments_match_numpy(rng, simd, n, beta):
    _, rows, _, anchors, _ = problem(rng, n, 1)
    cosines, Q = (M[anchors] for M in twins.neighbor_kernel(rows[0], beta))
    mean = (Q * cosines).sum(axis=1)
    log_sums = np.log((np.exp(beta * cosines) * (Q > 0)).sum(axis=1))
    expected = log_sums, mean, (Q * cosines**2).sum(axis=1) - mean**2
    assert_allclose(neighborhood.softmax_moments(rows, anchors, beta, 2), expected, atol=1e-5)


@pytest.mark.parametrize(("n", "n_columns"), [(2, 1), (17, 33), (120, 70)])
def test_gains_match_numpy_given_many_draws(rng, simd, n, n_columns):
    panel, rows, values, anchors, neighbors = problem(rng, n, n_columns)
    draws = anchors, neighbors, 5000, rng.random(len(anchors))
    expected = twins.neighborhood_gains(panel, values, anchors, neighbors, 3)
    assert_allclose(neighborhood.gains(rows, values, draws, 3, 2), expected, atol=3e-3)


@pytest.mark.parametrize(("n", "n_columns"), [(2, 1), (17, 33), (120, 16)])
def test_purities_match_numpy_on_any_threads(rng, simd, n, n_columns):
    panel, rows, values, anchors, _ = problem(rng, n, n_columns)
    truth = anchors, twins.unit_rows(rng.normal(size=(n, 7))), 20
    found, again = (neighborhood.purities(rows, values, truth, 15, count) for count in (1, 3))
    assert_allclose(found, twins.neighborhood_purities(panel, values, *truth, 15), atol=1e-5)
    assert_array_equal(found, again)


def test_among_equally_near_samples_the_first_vote(simd):
    panel, votes = (np.ones((50, 1)), np.ones(50), None), np.arange(50.0)[:, None]
    truth = np.array([1]), votes, 4
    assert_allclose(neighborhood.purities(panel, np.zeros((50, 1)), truth, 15, 1), (2 + 3 + 4) / 4)


def test_gains_do_not_depend_on_the_threads(rng):
    _, rows, values, anchors, neighbors = problem(rng, 500, 90, 600)
    draws = anchors, neighbors, 32, rng.random(600)
    first, *others = (neighborhood.gains(rows, values, draws, 5, n) for n in (1, 2, 7))
    assert_array_equal(others, [first, first])


def test_columns_in_a_gram_matrix_count_as_the_others_do(rng, simd):
    panel, rows, values, anchors, neighbors = problem(rng, 70, 9)
    folded = rows[0][:, 3:], rows[1], panel[:, :3] @ panel[:, :3].T
    draws = anchors, neighbors, 5000, rng.random(len(anchors))
    expected = twins.neighborhood_gains(panel, values, anchors, neighbors, 3)
    assert_allclose(neighborhood.gains(folded, values, draws, 3, 2), expected, atol=3e-3)
