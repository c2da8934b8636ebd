import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs import transition_matrix
from cdmafs._compute.workers import Workers
from cdmafs._neighbors import nearest_neighbors, weigh_by_overlap
from tests import twins
from tests.synthetic import random_view


@pytest.mark.parametrize("layout", ["dense", "sparse", "mixed"])
@pytest.mark.parametrize("weighting", ["binary", "gaussian", "dot"])
def test_transitions_match_numpy(rng, layout, weighting):
    X = np.abs(random_view(rng, 600, 60, layout))
    expected = twins.transition_matrix(X, 5, weighting).toarray()
    assert_allclose(transition_matrix(X, 5, weighting).toarray(), expected, atol=1e-10)


def test_duplicates_exclude_themselves_and_tie_by_index(rng):
    X = np.tile(rng.normal(size=(100, 20)), (7, 1))
    for n_threads in 1, 4:
        indices, distances = nearest_neighbors(X, 3, Workers(n_threads))
        assert indices[0].tolist() == [100, 200, 300]
        assert indices[650].tolist() == [50, 150, 250]
        assert not distances.any()


def test_an_empty_row_has_no_neighbors_and_is_nobodys(rng):
    X = twins.unit_rows(rng.normal(size=(30, 50)))
    X[4] = 0
    P = transition_matrix(X).toarray()
    assert not P[4].any()
    assert not P[:, 4].any()
    assert_allclose(np.delete(P.sum(axis=1), 4), 1)


def test_sparse_rows_that_share_no_feature_are_not_linked():
    X = sparse.csr_array([[1, 0, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert np.argwhere(transition_matrix(X, 3).toarray()).tolist() == [[0, 1], [1, 0]]


def test_with_fewer_samples_than_neighbors_all_are_linked(rng):
    assert_array_equal(transition_matrix(rng.random((3, 4)), 10**9).toarray(), (1 - np.eye(3)) / 2)


def test_gaussian_weights_survive_large_distances(rng):
    P = transition_matrix(1e4 * rng.normal(size=(40, 5)), weighting="gaussian")
    assert_allclose(P.sum(axis=1), 1)


def test_links_are_weighed_by_the_neighbours_that_their_ends_share():
    triangle_with_tail = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 2], [0, 0, 2, 0]], float)
    weighted = weigh_by_overlap(sparse.csr_array(triangle_with_tail), 2).toarray()
    # The eight entries would add up to 7, and are scaled to a mean of 1 for each sample.
    expected = np.array([1, 3 / 4, 2 * 2 / 4]) * 4 / 7
    np.testing.assert_allclose(weighted[[0, 0, 2], [1, 2, 3]], expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("width", "share"), [(6, 1), (300, 0.02), (60, 0.2)])
def test_threads_that_share_limits_break_ties_as_one_does(rng, dtype, width, share):
    X = (rng.integers(1, 4, (3000, width)) * (rng.random((3000, width)) < share)).astype(dtype)
    alone, together = (nearest_neighbors(X, 5, Workers(count)) for count in (1, 8))
    np.testing.assert_array_equal(together, alone)
