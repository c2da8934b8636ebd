import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs import CDMAFS, plot
from tests import studies
from tests.lazy_views import N, long_views
from tests.synthetic import assert_same_selection

pytestmark = pytest.mark.usefixtures("short_passes")
VIEWS, KINDS = long_views(), np.arange(N) % 4


def purity(graph, kinds):
    first, second = graph.nonzero()
    return np.mean(kinds[first] == kinds[second])


@pytest.mark.parametrize("seed", range(2))
def test_a_rare_kind_is_drawn_and_gets_a_marker(seed):
    rng, kinds = (
        np.random.default_rng(seed),
        np.where(np.arange(15_000) < 75, 4, np.arange(15_000) % 4),
    )
    X = studies.reads(rng, kinds, 200, 100, -2.5, 0.3 * rng.standard_normal(15_000), 2.5)
    selector = CDMAFS.panel(15, random_state=seed).fit(X)
    assert np.count_nonzero(kinds[selector.sample_indices_] == 4) >= 30  # and 7.5 at random
    assert set(selector.selected_[0][selector.selected_[0] < 100] % 5) == set(range(5))


def test_the_graphs_describe_every_sample(rng):
    kinds = rng.permutation(KINDS)
    views = [studies.normal(rng, kinds, 40, 12, 4.0) for _ in "ab"]
    views[0][:500] = np.nan
    selector = CDMAFS(4).fit(views)
    assert (selector.graph_ != selector.graph_.T).nnz == 0
    assert np.diff(selector.graph_.indptr).min() >= 3
    for graph in selector.graph_, *selector.transitions_:
        assert purity(graph, kinds) > 0.99
        assert not graph.diagonal().any()
    assert_allclose(selector.transitions_[0].sum(axis=1), np.arange(N) >= 500, atol=1e-5)
    assert_allclose(selector.transitions_[1].sum(axis=1), 1, atol=1e-5)
    # The plot draws a sample of its own, most of which the fit did not draw.
    assert plot.heat_map(selector, views, 1).get_xlabel().startswith("1,500 samples")


def test_small_views_batches_and_labels_are_all_covered(rng):
    few = np.where(np.arange(N)[:, None] % 500 == 7, VIEWS[1], np.nan)
    batches, labels = np.arange(N) % 100 == 0, np.where(np.arange(N) < 3, 4, KINDS)
    fitted = CDMAFS(3).fit([VIEWS[0], few], batches=batches).sample_indices_
    assert np.count_nonzero(fitted % 500 == 7) == 10
    assert np.count_nonzero(batches[fitted]) == 50
    selector = CDMAFS.panel(4).fit(VIEWS, graph=labels)
    assert_array_equal(selector.sample_indices_[:3], [0, 1, 2])
    assert purity(selector.graph_, labels) == 1
    assert_allclose(selector.graph_.sum(axis=1), 1, atol=1e-5)


def test_a_given_graph_steers_the_sample_and_is_kept():
    ring = sparse.eye_array(N, k=8) + sparse.eye_array(N, k=4)
    selector = CDMAFS(12).fit(VIEWS[1], graph=ring + ring.T)
    assert selector.selected_[0].tolist() == list(range(12))
    assert (selector.graph_ != ring + ring.T).nnz == 0


def test_the_fitted_rows_are_the_callers_whatever_their_order():
    frame = pd.DataFrame(VIEWS[1], [f"c{i}" for i in range(N)])
    first, second = (
        CDMAFS(5).fit({"a": one}) for one in (frame, frame.sample(frac=1, random_state=0))
    )
    assert set(first.sample_ids_[first.sample_indices_]) == set(
        second.sample_ids_[second.sample_indices_]
    )
    assert_same_selection(first, second)


@pytest.mark.parametrize("settings", [{"algorithm": "exact"}, {"objective": "unnormalized"}])
def test_settings_that_need_every_sample_get_them(settings):
    assert_array_equal(CDMAFS(3, **settings).fit(VIEWS[1][:1600]).sample_indices_, np.arange(1600))


def test_explain_measures_a_uniform_sample_of_a_large_study():
    selector = CDMAFS(5).fit(VIEWS)
    drawn = np.sort(np.random.default_rng(0).permutation(N)[:1500])
    tables = selector.explain(VIEWS), selector.explain([view[drawn] for view in VIEWS])
    assert_allclose(*(table[["own", "shared", "q_value"]] for table in tables), atol=1e-6)


@pytest.mark.parametrize("X", [np.ones((N, 3)), sparse.eye_array(N, 2**19, format="csr")])
def test_a_large_view_without_any_structure_is_fitted(X):
    assert len(CDMAFS(2).fit(X).selected_[0]) == 2
