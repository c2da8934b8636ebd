"""What holds for every baseline."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdmafs._core.records import View
from cdmafs._input.values import as_numbers
from cdmafs._prepare.kinds import recognize
from cdmafs._prepare.recipes import apply_recipe
from cdmafs.baselines import MVFS, MVUFS, RSFS, UDFS, LaplacianScore

ITERATIVE = [UDFS, RSFS, MVFS, MVUFS]
N_SAMPLES, N_CLUSTERS = 90, 3


def make(kind, n_features=N_CLUSTERS, **settings):
    shared = {"n_clusters": N_CLUSTERS, "n_iter": 10} if kind in ITERATIVE else {}
    return kind(n_features, **shared | settings)


@pytest.fixture(params=[LaplacianScore, *ITERATIVE])
def kind(request):
    return request.param


@pytest.fixture
def views(rng):
    """A wide sparse view and a narrow dense one, whose last columns mark three clusters."""
    marks = np.tile(np.eye(N_CLUSTERS), (N_SAMPLES // N_CLUSTERS, 1))
    noises = rng.random((N_SAMPLES, 120)) * (rng.random((N_SAMPLES, 120)) < 0.3)
    return [
        np.hstack([noise, marks * rng.normal(3, 0.1, marks.shape)])
        for noise in (noises, rng.random((N_SAMPLES, 20)))
    ]


def assert_planted(selector):
    for selected, scores in zip(selector.selected_, selector.scores_, strict=True):
        np.testing.assert_array_equal(selected, np.arange(len(scores))[-N_CLUSTERS:])


def assert_same_scores(first, second):
    for left, right in zip(first.scores_, second.scores_, strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-5, atol=1e-12)


@parametrize_with_checks([LaplacianScore(), *(kind(n_clusters=2, n_iter=2) for kind in ITERATIVE)])
def test_scikit_learn_accepts_the_estimator(estimator, check):
    check(estimator)


def test_planted_features_are_found(kind, views):
    assert_planted(make(kind).fit(views))


@pytest.mark.parametrize("kind", ITERATIVE)
def test_every_iteration_lowers_the_objective(kind, views):
    history = make(kind, n_iter=6).fit(views).history_
    assert (np.diff(history) < 0).all()


def test_a_wide_view_needs_no_matrix_over_pairs_of_features(kind, rng):
    wide = sparse.random_array((40, 4000), density=0.05, random_state=rng)
    tracemalloc.start()
    try:
        make(kind).fit([wide, wide])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 4000**2


def test_row_order_does_not_matter(kind, views, rng):
    order = rng.permutation(N_SAMPLES)
    assert_same_scores(make(kind).fit(views), make(kind).fit([view[order] for view in views]))


def test_container_does_not_matter(kind, views):
    expected = make(kind).fit(views)
    assert_same_scores(make(kind).fit(list(map(sparse.csc_matrix, views))), expected)
    assert_same_scores(make(kind, views=[123, 23]).fit(np.hstack(views)), expected)


def test_views_may_lack_samples(kind, views):
    frames = [pd.DataFrame(views[0])[9:], pd.DataFrame(views[1])[:-9]]
    selector = make(kind).fit(frames)
    assert_planted(selector)
    views[0][:9] = views[1][-9:] = np.nan
    assert_same_scores(make(kind).fit(views), selector)


def test_empty_rows_and_columns_do_not_mislead(kind, views):
    for view in views:
        view[:4] = view[:, :4] = 0
    assert_planted(make(kind).fit(views))


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.filterwarnings("ignore:Number of distinct clusters")
def test_a_constant_view_gets_finite_scores(kind, views, value):
    selector = make(kind, 1).fit([views[0], np.full((N_SAMPLES, 2), value)])
    assert np.isfinite(np.concatenate(selector.scores_)).all()


def test_more_neighbors_than_samples_means_all_of_them(kind, views):
    views = [view[:12] for view in views]
    assert_same_scores(
        make(kind, n_neighbors=10**9).fit(views), make(kind, n_neighbors=11).fit(views)
    )


def test_values_that_would_overflow_are_refused(kind, views):
    with pytest.raises(ValueError, match="View 1 has values beyond"):
        make(kind, scaling=None).fit([views[0], views[1] * -1e200])


def test_scaling_is_chosen_per_view(kind, views):
    mixed = make(kind, scaling=["unit", "auto"]).fit(views)
    view = View(1, as_numbers(views[1], "view"), np.arange(views[1].shape[0]))
    scaled = [views[0], apply_recipe(view, recognize(view.values), 1).values]
    assert_same_scores(mixed, make(kind, scaling=["unit", None]).fit(scaled))
    assert not np.allclose(mixed.scores_[1], make(kind).fit(views).scores_[1])


def test_input_is_left_alone(kind, views):
    for view in views:
        view.setflags(write=False)
    assert_planted(make(kind, scaling=None).fit(views))


@pytest.mark.parametrize("iterative", [UDFS, RSFS, MVFS, MVUFS])
def test_too_many_samples_for_the_memory_are_refused(iterative):
    with pytest.raises(MemoryError, match=rf"{iterative.__name__} needs .* fewer samples"):
        iterative(1).fit(np.ones((1_000_000, 2)))


def test_pickle_holds_plain_data(kind, views):
    selector = make(kind).fit(views)
    stored = pickle.dumps(selector)
    assert stored.count(b"cdmafs") == 1
    assert_same_scores(pickle.loads(stored), selector)


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [
        (LaplacianScore, "n_neighbors", 0),
        (LaplacianScore, "scaling", "robust"),
        (LaplacianScore, "n_features_to_select", "auto"),
        (UDFS, "gamma", 0),
        (UDFS, "ridge", np.nan),
        (UDFS, "n_iter", 0),
        (RSFS, "nu", -1),
        (RSFS, "n_clusters", 1.5),
        (MVFS, "beta", "1"),
        (MVUFS, "alpha", None),
        (MVUFS, "n_clusters", N_SAMPLES + 1),
    ],
)
def test_a_refused_refit_names_the_setting_and_changes_nothing(kind, views, setting, value):
    selector = make(kind).fit(views).set_params(**{setting: value})
    before = pickle.dumps(selector)
    with pytest.raises(ValueError, match=setting):
        selector.fit(views[::-1])
    assert pickle.dumps(selector) == before
