import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from cdmafs import CDMAFS
from cdmafs._prepare.copies import find_originals
from cdmafs._prepare.pca import sketch_columns
from tests.synthetic import prepared


def first_copies(view, n_threads):
    """Name each group of copies by its first column."""
    originals = find_originals(view, sketch_columns(view, n_threads), n_threads)
    _, firsts, groups = np.unique(originals, return_index=True, return_inverse=True)
    return firsts[groups]


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_near_copies_are_found_whatever_their_scale(rng, store):
    X = rng.normal(size=(200, 500))
    X[:, 300:320] = rng.normal(X[:, [7]], 0.02, (200, 20)) * rng.normal(size=20) + 0.1
    X[:, 400] = rng.normal(X[:, 9], 0.5)
    expected = np.arange(500)
    expected[300:320] = 7
    assert_array_equal(first_copies(prepared(store(X.astype("f"))), 2), expected)


def test_columns_that_share_one_strong_factor_are_copies_only_if_their_values_say_so(rng):
    X = rng.normal(rng.normal(size=(2000, 1)), 0.12, (2000, 40)).astype("f")
    X[:, 9] = rng.normal(X[:, 2], 0.01)
    assert np.sort(np.corrcoef(X.T), axis=None)[-43] < 0.99
    expected = np.where(np.arange(40) == 9, 2, np.arange(40))
    assert_array_equal(first_copies(prepared(X), 1), expected)


def test_among_few_samples_chance_likeness_makes_no_copies(rng):
    X = rng.normal(size=(4, 500)).astype("f")
    assert_array_equal(first_copies(prepared(X), 1), np.arange(500))


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_clean_markers_are_no_copies_unless_they_are_equal_or_mark_a_few(rng, store):
    X = rng.normal(size=(200, 100))
    X[:90, :5] += 50
    X[:, 5] = 2 * X[:, 0]
    X[:3, 10:12] += 500
    expected = np.arange(100)
    expected[[5, 11]] = 0, 10
    view = prepared(store(X.astype("f")))
    assert_array_equal(first_copies(view, 1), expected)


def test_a_shift_between_batches_makes_no_copies(rng):
    batches = np.arange(300) % 5
    X = (rng.normal(size=(300, 60)) + 30 * batches[:, None]).astype("f")
    X[:, 9] = X[:, 2]
    originals = first_copies(prepared(X, batches), 1)
    assert_array_equal(originals, np.where(np.arange(60) == 9, 2, np.arange(60)))


@pytest.mark.parametrize("seed", range(5))
def test_strong_markers_in_a_narrow_table_are_no_copies(seed):
    X = np.random.default_rng(seed).poisson(2, (200, 15))
    X[::2, :3] += 20
    assert CDMAFS(3).fit(X).selected_[0].tolist() == [0, 1, 2]


def test_the_same_near_copy_stands_for_its_group_in_any_order(rng):
    X = rng.normal(size=(150, 1500)).repeat(2, axis=1)
    X = rng.normal(X, 0.01).astype("f")
    forward, backward = (
        find_originals(view, sketch_columns(view, 1), 1) for view in map(prepared, (X, X[:, ::-1]))
    )
    assert len(set(forward)) == 1500
    assert_array_equal(forward, 2999 - backward[::-1])
