import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_iris, load_wine

from cdmafs import CDMAFS, NoStructureWarning
from cdmafs.io import load_mat
from tests import studies
from tests.synthetic import assert_same_selection, class_graph, planted, rings


@pytest.mark.parametrize("width", [30, 300])
@pytest.mark.parametrize("seed", range(5))
def test_rings_are_found_though_no_linear_score_sees_them(seed, width):
    X, labels = rings(width=width, seed=seed)
    assert CDMAFS(2).fit(X, graph=class_graph(labels)).selected_[0].tolist() == [
        width - 2,
        width - 1,
    ]


def test_the_units_of_a_dense_column_do_not_matter():
    views, _ = planted(gap=0.7)
    expected = CDMAFS(10).fit(views)
    views[0][:, 20] *= 1000
    views[0][:, 2] /= 1000
    views[1][:, 1] += 1e4
    assert_same_selection(CDMAFS(10).fit(views), expected)


def test_the_order_of_the_rows_does_not_matter(rng):
    views, order = planted(gap=0.7)[0], rng.permutation(120)
    assert_same_selection(CDMAFS(10).fit([v[order] for v in views]), CDMAFS(10).fit(views))


@pytest.mark.parametrize("width", [3, 10, 100])
def test_a_view_of_noise_gets_little_weight(rng, width):
    (good,), _ = planted(300, [60], n_informative=12, n_groups=8, gap=1)
    selector = CDMAFS([1, 12]).fit([rng.normal(size=(300, width)), good])
    assert selector.view_weights_[0] < 0.2
    assert selector.view_weights_[1] == 1
    assert selector.selected_[1].tolist() == list(range(12))


@pytest.mark.parametrize("shape", ["gaussian", "binary"])
@pytest.mark.parametrize("width", [20, 100, 500])
def test_noise_never_silences_a_narrow_view(rng, shape, width):
    wine = load_wine().data
    noise = rng.normal(size=(len(wine), width))
    weights = CDMAFS(2).fit([noise if shape == "gaussian" else noise > 0, wine]).view_weights_
    assert weights[0] < 0.2
    assert weights[1] == 1


@pytest.mark.parametrize("n_groups", [2, 3])
def test_noise_is_not_preferred_to_redundant_signal(n_groups):
    views, _ = planted(200, (50, 50), n_informative=10, n_groups=n_groups, gap=3)
    assert [selected.max() for selected in CDMAFS(10).fit(views).selected_] == [9, 9]


def test_every_group_gets_its_share_of_the_features(rng):
    labels = np.arange(200) % 4
    X = 0.4 * rng.normal(size=(200, 12))
    X[:, :8] += 3 * (labels % 2)[:, None]
    X[:, 8:] += (labels // 2)[:, None]
    fits = {
        objective: CDMAFS(4, objective=objective).fit(X, graph=class_graph(labels)).selected_[0]
        for objective in ("normalized", "unnormalized")
    }
    assert (fits["normalized"] >= 8).sum() == 2
    assert (fits["unnormalized"] >= 8).sum() < 2


# Too faint for any view's principal components, or with too few distinct samples.
HARD = {"forty small groups": 40, "twenty replicates": 30}


@pytest.mark.parametrize("name", studies.COMMON | studies.FURTHER)
def test_planted_markers_are_found(name):
    views, budgets, masks = studies.draw((studies.COMMON | studies.FURTHER)[name], seed=7)
    assert studies.recall(CDMAFS(budgets).fit(views).selected_, masks) >= HARD.get(name, 65)


@pytest.mark.parametrize("load", [load_wine, load_breast_cancer])
@pytest.mark.parametrize("factor", [1e-6, 1000])
def test_the_units_of_positive_measurements_do_not_matter(load, factor):
    X = load().data
    expected = CDMAFS(6).fit(X)
    X[:, ::3] *= factor
    assert_same_selection(CDMAFS(6).fit(X), expected)


def overlap(first, second):
    return np.isin(first.selected_[0], second.selected_[0]).mean()


@pytest.mark.parametrize("level", [-2.6, -1.5, -0.6, 0, 0.6, 1.5])
def test_no_small_change_flips_the_result_at_any_density(rng, level):
    [X], _, _ = studies.draw(studies.cells(level), seed=0)
    expected = CDMAFS(60).fit(X)
    thinned, scaled, signed = X * (rng.random(X.shape) > 0.02), X * 1.001, X.copy()
    signed[0, :5] = -0.01
    for changed in thinned, scaled, signed:
        assert overlap(CDMAFS(60).fit(changed), expected) > 0.9


@pytest.mark.parametrize("noise", [0, 0.05, 0.25])
def test_copies_wait_for_other_markers_and_come_before_noise(rng, noise):
    [X], _ = planted(300, [80], n_informative=8, n_groups=5)
    X = np.hstack([X, rng.normal(-3 * X[:, [0] * 20], 3 * noise)])
    [eight], [twelve] = (fit.selected_ for fit in CDMAFS().fit_budgets(X, [8, 12]))
    assert set(range(1, 8)) < set(eight)
    assert set(range(1, 8)) < set(twelve) <= {*range(8), *range(80, 100)}


NOISE = {
    "normal": lambda rng: rng.normal(size=(200, 300)),
    "narrow": lambda rng: rng.normal(size=(500, 8)),
    "wide": lambda rng: rng.normal(size=(40, 3000)),
    "skewed": lambda rng: rng.lognormal(0, 1.5, (150, 500)),
    "binary": lambda rng: rng.random((300, 400)) < 0.1,
    "words": lambda rng: rng.poisson(8 / np.arange(1, 2001), (400, 2000)),
    "cells": lambda rng: studies.reads(
        rng, np.zeros(400, int), 1500, 0, -2, rng.normal(0, 0.5, 400)
    ),
    "logged cells": lambda rng: studies.log_normalize(NOISE["cells"](rng)),
    "bulk": lambda rng: studies.reads(rng, np.zeros(80, int), 1000, 0, 4, rng.normal(0, 0.4, 80)),
    "four samples": lambda rng: planted(4, [30], n_groups=2, gap=3)[0][0],
}


@pytest.mark.parametrize("n_views", [1, 2])
@pytest.mark.parametrize("kind", NOISE)
def test_views_without_structure_warn(rng, kind, n_views):
    with pytest.warns(NoStructureWarning):
        CDMAFS(3).fit([NOISE[kind](rng) for _ in range(n_views)])


@pytest.mark.filterwarnings("error::cdmafs.NoStructureWarning")
class TestNoWarning:
    @pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer])
    def test_small_real_tables(self, load):
        assert CDMAFS(2).fit(load().data).view_weights_.tolist() == [1]

    @pytest.mark.parametrize(
        "name", ["omics/gut_ibd", "omics/liver_toxicity", "benchmarks/newsgroups"]
    )
    def test_faint_real_sets(self, data_dir, name):
        assert CDMAFS(5).fit(load_mat(data_dir / f"{name}.mat").views).alignment_.min() > 0

    def test_faint_views_that_agree(self):
        views, budgets, masks = studies.draw(studies.copied_marker, seed=0)
        assert studies.recall(CDMAFS(budgets).fit(views).selected_, masks) > 65

    def test_the_papers_settings_do_not_judge(self, rng):
        assert len(CDMAFS.paper(3).fit(NOISE["normal"](rng)).selected_[0]) == 3


def test_a_view_of_noise_does_not_change_the_graph(rng):
    views, _ = planted()
    alone, beside = CDMAFS(5).fit(views), CDMAFS(5).fit([*views, rng.normal(size=(120, 200))])
    assert beside.view_weights_[2] == 0
    assert (alone.graph_ != beside.graph_).nnz == 0


def test_what_auto_chose_can_be_passed_back(rng):
    views = [planted()[0][0], rng.normal(size=(120, 50))]
    first = CDMAFS(5).fit(views)
    chosen = {
        "scaling": first.scaling_,
        "view_weights": first.view_weights_,
        "sigma2": first.sigma2_,
    }
    assert_same_selection(CDMAFS(5, n_neighbors=first.n_neighbors_, **chosen).fit(views), first)


@pytest.mark.parametrize("seed", range(3))
def test_the_penalty_solver_keeps_redundant_markers_of_sparse_counts(seed):
    rng, labels = np.random.default_rng(seed), np.arange(120) % 3
    X = rng.poisson(0.2 + 4 * studies.effects(labels, 60, 6))
    assert np.count_nonzero(CDMAFS(6, solver="penalty").fit(X).selected_[0] < 6) >= 5


@pytest.mark.parametrize("columns", [slice(1), slice(5), slice(None)])
@pytest.mark.parametrize("value", [-9999, 1e6])
def test_a_gross_outlier_does_not_hide_its_column(columns, value):
    views, _ = planted()
    views[0][3, columns] = value
    assert CDMAFS(5).fit(views).selected_[0].tolist() == list(range(5))


def test_distances_given_as_a_graph_warn():
    views, labels = planted()
    with pytest.warns(NoStructureWarning, match="similarities, not distances"):
        CDMAFS(5).fit(views, graph=1 - class_graph(labels))


def test_an_offset_in_an_unscaled_sparse_view_does_not_hide_its_column(rng):
    [X], _ = planted(widths=[60])
    X[:, 5:] *= rng.random((120, 55)) < 0.2
    X[:, :5] += 1e6
    assert CDMAFS(5, scaling=None).fit(X).selected_[0].tolist() == list(range(5))


@pytest.mark.parametrize(("alpha", "n_steps"), [(1e80, 6), (0, 400)])
def test_extreme_diffusion_settings_stay_within_range(alpha, n_steps):
    selector = CDMAFS(5, alpha=alpha, n_diffusion_steps=n_steps).fit(planted(gap=0.7)[0])
    assert selector.graph_.nnz > 0


def test_a_stronger_signal_does_not_select_worse(rng):
    views = rng.poisson(100, (2, 200, 200))
    views[:, :, :20] = rng.poisson(np.repeat([[200], [0]], 100, axis=0), (2, 200, 20))
    assert np.max(CDMAFS(5).fit(list(views)).selected_) < 20


def test_a_deletion_in_copy_numbers_is_found(rng):
    X = 2 + (rng.random((200, 400)) < 0.1)
    X[:100, 360:] -= rng.random((100, 40)) < 0.9
    assert CDMAFS(8).fit(X).selected_[0].min() >= 360


def test_one_hot_columns_at_the_very_density_of_counts_are_fitted():
    rng = np.random.default_rng(16)
    X = np.hstack([np.eye(k)[rng.integers(k, size=200)] for k in (2, 3) * 4])
    assert np.isfinite(CDMAFS(3).fit(X).scores_[0]).all()


def test_a_copy_fills_a_count_before_a_constant_does(rng):
    X = rng.normal(size=(200, 10))
    X[:100, 2:5] += 3
    X[:, 0], X[:, 9] = 1, X[:, 2]
    assert CDMAFS(9, include=[2]).fit(X).selected_[0].tolist() == list(range(1, 10))


def test_a_small_group_gets_its_markers(rng):
    labels = np.where(np.arange(2000) < 80, 4, np.arange(2000) % 4)
    counts = studies.reads(rng, labels, 1000, 100, -1.5, 0.4 * rng.standard_normal(2000))
    kept = CDMAFS(50).fit(counts).selected_[0]
    assert np.bincount(kept[kept < 100] % 5, minlength=5).min() >= 3


@pytest.mark.parametrize(("size", "d"), [(40, 50), (80, 20)])
def test_smaller_groups_and_smaller_selections_still_have_a_marker_of_each(rng, size, d):
    labels = np.where(np.arange(2000) < size, 4, np.arange(2000) % 4)
    X = studies.reads(rng, labels, 1000, 100, -1.5, 0.4 * rng.standard_normal(2000))
    kept = CDMAFS(d).fit(X).selected_[0]
    assert set(kept[kept < 100] % 5) == set(range(5))


def test_a_factor_in_half_of_a_view_does_not_hide_what_the_views_share(rng):
    labels = np.arange(60) % 3
    wide, other = (studies.normal(rng, labels, w, 150, s) for w, s in ((30_000, 4.0), (1000, 2.0)))
    wide[:, 15_000:] += 1.3 * rng.standard_normal((60, 1))
    first, second = CDMAFS(30).fit([wide, other]).selected_
    assert (first < 150).sum() >= 10
    assert (second < 150).sum() >= 29
