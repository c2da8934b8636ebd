from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from cdmafs import CDMAFS, Alignment
from cdmafs.evaluation import clustering_scores
from cdmafs.io import load_mat
from tests import twins
from tests.synthetic import assert_same_bits, planted, topics

VARIANTS = {
    "default": CDMAFS,
    "paper": CDMAFS.paper,
    "spelled": partial(CDMAFS, scaling="unit", n_neighbors=5, view_weights=1, n_fused_neighbors=12),
    "paper-budget": lambda d, **more: CDMAFS.paper(d, solver="budget", **more),
    "approximate": lambda d, **more: CDMAFS(d, algorithm="approximate", **more),
}


@pytest.fixture(params=VARIANTS)
def make(request):
    return VARIANTS[request.param]


def test_planted_dense_features_are_found(make):
    selector = make(5).fit(planted(widths=(30, 24, 20))[0])
    assert [selected.tolist() for selected in selector.selected_] == [list(range(5))] * 3


def test_planted_words_are_found(make):
    for selected in make(20).fit(topics()[0]).selected_:
        assert (selected < 30).sum() >= 19  # one fit in ten takes a word of noise


@pytest.mark.parametrize(("asked", "counts"), [(1, [1, 1]), (0.5, [15, 12]), ([29, 24], [29, 24])])
def test_exactly_d_features_are_selected_and_the_planted_ones_lead(make, asked, counts):
    selector = make(asked).fit(planted()[0])
    for view, count in enumerate(counts):
        assert len(selector.selected_[view]) == count
        # The solver marks its choice by a score above 0.5, whatever the ranking makes of it.
        assert_array_equal(selector.selected_[view], np.flatnonzero(selector.scores_[view] > 0.5))
        assert selector.ranking_[view].argmin() < 5


def test_bits_do_not_depend_on_threads_or_storage(make):
    text, table = topics(n=700)[0][0], planted(700)[0][0]
    first = make(8, n_threads=1).fit([text, table])
    assert_same_bits(first, make(8, n_threads=3).fit([text.toarray(), sparse.coo_array(table)]))


def test_constant_columns_rank_last(make):
    views, _ = planted()
    views[0][:, 7], views[0][:, 9] = 5.0, 0.0
    assert set(np.argsort(make([28, 5]).fit(views).ranking_[0])[-2:]) == {7, 9}


def test_the_search_ends_near_d_ones_at_a_stationary_point():
    views = [twins.unit_rows(view) for view in topics(n_informative=60)[0]]
    selector = CDMAFS.paper(40).fit(views)
    s, penalty = selector.weights_[0], selector.penalty_[0]
    assert abs(np.count_nonzero(s == 1) - 40) <= 4
    _, gradient = Alignment(views[0], selector.graph_).value_and_grad(s)
    assert (gradient[s == 1] >= 0.99 * penalty).all()


@pytest.mark.parametrize("solver", ["penalty", "budget"])
def test_the_papers_objective_reaches_that_of_lbfgsb(solver):
    views, _ = topics()
    expected, graph = twins.fit_paper(views, 20)
    found = CDMAFS.paper(20, solver=solver).fit(views, graph=graph)
    alignment = twins.Alignment(twins.unit_rows(views[0]), graph)
    baseline, _ = alignment.value_and_grad(np.isin(np.arange(200), expected[0]) * 1.0)
    assert found.alignment_[0] >= 0.995 * baseline


@pytest.mark.parametrize("penalty", [0, 1e9])
def test_a_fixed_penalty_still_gives_d_features(penalty):
    selector = CDMAFS.paper(6, penalty=penalty).fit(planted()[0])
    assert selector.penalty_ == [penalty] * 2
    assert set(selector.selected_[0]) > set(range(5))


def test_several_budgets_give_what_separate_fits_would(make):
    views, _ = planted()
    for budget, fitted in zip([3, 0.5], make(1).fit_budgets(views, [3, 0.5]), strict=True):
        assert fitted.n_features_to_select == budget
        assert_same_bits(fitted, make(budget).fit(views))


def test_an_unfinished_solve_warns_and_names_the_setting():
    with pytest.warns(ConvergenceWarning, match="View 0 .* Raise max_iter"):
        CDMAFS.paper(3, max_iter=1).fit(planted()[0][0])


def test_a_relaxation_that_loses_leaves_no_trace():
    selector = CDMAFS(3, max_iter=1).fit(planted()[0][0])  # a ConvergenceWarning would be an error
    assert selector.n_iter_.tolist() == [3]
    assert selector.history_[0][-1] == pytest.approx(selector.alignment_[0])


def test_only_verbose_shows_progress(capsys):
    CDMAFS(5).fit(planted()[0])
    assert capsys.readouterr() == ("", "")
    CDMAFS(5, verbose=True).fit(planted()[0])
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("n_features_to_select", value) for value in (0, [31, 3], 1.5, True, "5", [1, 2, 3])),
        *((name, "other") for name in ("weighting", "objective", "solver", "algorithm")),
        *((name, "other") for name in ("scaling", "impute", "sigma2", "random_state")),
        *((name, 0) for name in ("n_neighbors", "n_fused_neighbors", "n_threads", "max_iter")),
        *((name, -1) for name in ("alpha", "n_diffusion_steps", "tol", "view_weights")),
        ("sigma2", np.nan),
        ("penalty", 1.0),
    ],
)
def test_a_bad_setting_is_named_and_leaves_the_last_fit_alone(name, value):
    selector = CDMAFS(5).fit(planted()[0])
    selected = selector.selected_
    with pytest.raises(ValueError, match=name):
        selector.set_params(**{name: value}).fit(planted()[0])
    assert selector.selected_ is selected


def test_the_papers_accuracy_on_bbc_sport_is_reached(data_dir):
    data = load_mat(data_dir / "benchmarks" / "bbcsport_counts.mat")
    views = [twins.unit_rows(view) for view in data.views]
    selectors = CDMAFS.paper().fit_budgets(views, [100, 200, 300, 400])
    scores = [clustering_scores(s.transform(views), data.labels).accuracy for s in selectors]
    assert np.mean(scores) >= 0.743
