import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from cdmafs import CDMAFS
from tests import studies
from tests.synthetic import assert_same_bits, class_graph, peak_bytes, planted, rings


def cells(rng, n=900, rare=18):
    """Counts in which columns 0 to 99 mark five types in turn. The last type is rare."""
    labels = np.where(np.arange(n) < rare, 4, np.arange(n) % 4)
    return studies.reads(rng, labels, 400, 100, -1.5, 0.4 * rng.standard_normal(n), 2.5), labels


def types_marked(kept):
    return set(kept[kept < 100] % 5)


def order(fit, view=0):
    return np.argsort(fit.ranking_[view])[: len(fit.selected_[view])]


@pytest.mark.parametrize("n", [900, 5000])
def test_a_small_panel_marks_every_type_even_a_rare_one(rng, n):
    kept = CDMAFS.panel(20).fit(cells(rng, n, n // 50)[0]).selected_[0]
    assert (kept < 100).all()
    assert types_marked(kept) == set(range(5))


@pytest.mark.parametrize("width", [30, 300])
@pytest.mark.filterwarnings("ignore:View . has too little structure")
def test_rings_are_found(rng, width):
    X, labels = rings(width=width)
    for graph in labels, class_graph(labels):
        assert CDMAFS.panel(2).fit(X, graph=graph).selected_[0].tolist() == [width - 2, width - 1]
    (first, _), (second, _) = studies.rings(width)(rng)
    assert CDMAFS.panel(2).fit([first, second]).selected_[0].tolist() == [0, 1]


def test_a_smaller_panel_is_the_start_of_a_larger_one(rng):
    X, _ = cells(rng)
    large, auto, small = CDMAFS.panel().fit_budgets(X, [390, "auto", 20])
    assert_same_bits(small, CDMAFS.panel(20).fit(X))
    for fit in auto, small:
        assert_array_equal(order(fit), order(large)[: len(fit.selected_[0])])
    assert auto.alignment_path_[0][len(auto.selected_[0]) - 1] >= 0.98


def test_a_panel_may_outgrow_the_working_set(rng):
    assert len(CDMAFS.panel(850).fit(planted(40, [900])[0]).weights_[0].nonzero()[0]) == 850


def test_the_seed_decides_and_storage_and_threads_do_not(rng):
    X, _ = cells(rng, 300)
    first = CDMAFS.panel(20, n_threads=1).fit(X)
    assert_same_bits(first, CDMAFS.panel(20, n_threads=3).fit(sparse.csc_matrix(X)))
    assert first.alignment_ != CDMAFS.panel(20, random_state=1).fit(X).alignment_


def test_the_order_of_the_rows_does_not_matter(rng):
    X, _ = cells(rng, 300)
    first, second = (CDMAFS.panel(20).fit(rows) for rows in (X, rng.permutation(X)))
    assert_array_equal(order(first), order(second))


def test_a_panel_is_extended_by_what_it_lacks(rng):
    X, _ = cells(rng)
    old, barred = [0, 5, 10, 1, 6, 11, 399], list(range(2, 50, 5))
    fit = CDMAFS.panel(30, include=old, exclude=barred).fit(X)
    assert set(order(fit)[:7]) == set(old)
    assert types_marked(order(fit)[7:9]) == {2, 3}
    assert 4 in types_marked(order(fit))
    assert not set(fit.selected_[0]) & set(barred)


def test_duplicates_and_constants_come_last():
    [X], _ = planted(200, [12])
    X = np.c_[X, X[:, :3], np.ones(200)]
    assert CDMAFS.panel(12).fit(X).selected_[0].tolist() == list(range(12))


@pytest.mark.parametrize("seed", range(3))
def test_views_may_lack_samples(seed):
    # Six markers tell the four groups apart. A further feature may follow their noise.
    views = [X for X, _ in studies.missing_samples(np.random.default_rng(seed))]
    assert all((kept < 16).all() for kept in CDMAFS.panel(6).fit(views).selected_)


def test_batches_earn_no_place(rng):
    (X, _), batches = cells(rng), rng.integers(2, size=900)
    X[:, 300:] += rng.poisson(4 * (batches[:, None] == np.arange(100) % 2))
    assert (CDMAFS.panel(15).fit(X).selected_[0] >= 300).any()
    assert (CDMAFS.panel(15).fit(X, batches=batches).selected_[0] < 100).all()


def test_a_lazy_view_gives_a_panel_of_the_same_quality(rng):
    array = pytest.importorskip("dask.array")
    X, _ = cells(rng, 5000, 100)
    lazy, whole = (CDMAFS.panel(20).fit(view) for view in (array.from_array(X, 900), X))
    assert types_marked(lazy.selected_[0]) == set(range(5))
    assert lazy.alignment_ == pytest.approx(whole.alignment_, rel=0.03)


def test_a_weak_view_is_named_and_a_clear_one_is_not(rng):
    views = {"rna": cells(rng)[0], "peaks": rng.random((900, 2000)) < 0.02}
    with pytest.warns(UserWarning, match="'peaks' has too little structure") as caught:
        CDMAFS.panel(20).fit(views)
    assert not any("'rna'" in str(one.message) for one in caught)


def test_a_given_bandwidth_is_kept_and_a_penalty_refused():
    views, _ = planted()
    assert CDMAFS.panel(4, sigma2=0.5).fit(views).sigma2_.tolist() == [0.5, 0.5]
    with pytest.raises(ValueError, match="has no penalty"):
        CDMAFS.panel(4, solver="penalty").fit(views)


@pytest.mark.parametrize(
    "X", [np.eye(2), np.ones((5, 3)), sparse.csr_array((4, 60)), np.eye(60), 1e300 * np.eye(60)]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_degenerate_views_still_give_a_finite_answer(X):
    fit = CDMAFS.panel(2).fit(X)
    assert len(fit.selected_[0]) == 2
    assert np.isfinite([*fit.scores_[0], *fit.gains_[0], *fit.sigma2_]).all()


def test_no_square_array_is_formed():
    [X], labels = planted(20_000, [12])
    assert peak_bytes(CDMAFS.panel(3, algorithm="exact").fit, X, None, labels) < 20_000**2 / 2


def test_labels_in_the_place_of_y_are_pointed_to_graph():
    views, labels = planted()
    with pytest.warns(UserWarning, match="y is ignored.* as graph="):
        assert_same_bits(CDMAFS.panel(4).fit(views, labels), CDMAFS.panel(4).fit(views))


@pytest.mark.parametrize("seed", range(3))
def test_auto_keeps_the_markers_of_known_types_and_stops(seed):
    X, labels = cells(np.random.default_rng(seed))
    kept = CDMAFS.panel("auto").fit(X, graph=labels).selected_[0]
    assert types_marked(kept) == set(range(5))
    assert 10 <= len(kept) <= 150


def test_a_gram_matrix_leaves_a_large_panel_as_it_is(rng, monkeypatch):
    X, _ = cells(rng, 300)
    plain = CDMAFS.panel(40).fit(X)
    monkeypatch.setattr("cdmafs._select.search._MOST_RECENT", 8)
    folded = CDMAFS.panel(40).fit(X)
    assert_array_equal(order(folded)[:20], order(plain)[:20])
    assert folded.alignment_ == pytest.approx(plain.alignment_, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_type_of_three_in_a_thousand_gets_a_marker(seed):
    labels = np.where(np.arange(3000) < 9, 3, np.arange(3000) % 3)
    X = studies.normal(np.random.default_rng(seed), labels, 100, 40, 4.0)
    kept = CDMAFS.panel(12).fit(X).selected_[0]
    assert 3 in kept[kept < 40] % 4
