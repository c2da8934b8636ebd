import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from cdmafs._compute.workers import Workers
from cdmafs._neighbors.approximate import largest_overlaps, search_approximately
from cdmafs._neighbors.search import nearest_neighbors
from cdmafs._prepare.scaling import scale
from tests.synthetic import planted, topics


@pytest.mark.parametrize("view", [planted(4000)[0][0], topics(4000)[0][0]], ids=["dense", "sparse"])
def test_the_index_finds_most_true_neighbors(rng, view):
    view = scale(view, "unit", np.float32)
    _, exact = nearest_neighbors(view, 5, Workers())
    found, distances = search_approximately(view, 5, rng, 2)
    assert (distances <= exact[:, -1:] + 1e-5).mean() > 0.85
    assert (found != np.arange(4000)[:, None]).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_search_finds_rows_that_only_rare_columns_tie(rng, sign):
    # Each row has a twin through one column, far too many columns for the leading directions.
    twins = sparse.kron(sparse.eye_array(1500), np.ones((2, 1)))
    common = sparse.random(3000, 200, density=0.1, random_state=rng, data_rvs=np.ones) / 4
    view = scale(sparse.csr_array(sparse.hstack([common, 2 * sign * twins])), "unit", np.float32)
    found, _ = search_approximately(view, 1, rng, 2)
    assert (found[:, 0] == np.arange(3000) ^ 1).all()


@pytest.mark.parametrize("terms_per_row", [60, 10_000])
def test_overlaps_are_those_of_each_columns_largest_entries(rng, terms_per_row):
    dense = rng.random((200, 40)) * (rng.random((200, 40)) < np.linspace(0.02, 0.5, 40))
    keep = min(terms_per_row * 200 // np.count_nonzero(dense), 200)
    overlaps = dense @ (dense * (dense >= np.sort(dense, axis=0)[-keep])).T
    found = largest_overlaps(sparse.csr_array(dense), 3, terms_per_row, 2)
    assert (found == np.sort(np.argsort(-overlaps)[:, :3])).all()


def test_many_copies_of_a_row_make_no_hub(rng):
    groups = rng.integers(4, size=3000)
    found, distances = search_approximately(np.eye(4, dtype=np.float32)[groups], 5, rng, 1)
    assert (groups[found] == groups[:, None]).all()
    assert not distances.any()
    assert np.bincount(found.ravel()).max() <= 10


def test_a_huge_constant_column_does_not_make_rows_look_like_copies(rng):
    view = planted(600)[0][0].astype(np.float32)
    expected, _ = nearest_neighbors(view, 5, Workers())
    found, _ = search_approximately(np.insert(view, 0, 2.0**30, axis=1), 5, rng, 1)
    assert (found == expected).mean() > 0.99


def test_empty_columns_cost_the_search_little_memory(rng):
    view = scale(topics(300)[0][0], "unit", np.float32)
    view.resize(300, 1_000_000)
    tracemalloc.start()
    search_approximately(view, 5, rng, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * view.shape[1]
