import numpy as np
import pytest
from sklearn.datasets import load_wine

from cdmafs import CDMAFS
from tests.synthetic import assert_same_selection, class_graph, planted, rings, topics


@pytest.mark.parametrize("seed", range(5))
def test_rings_are_found_though_no_linear_score_sees_them(seed):
    X, labels = rings(seed=seed)
    assert CDMAFS(2).fit(X, graph=class_graph(labels)).selected_[0].tolist() == [28, 29]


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


def test_close_links_count_only_where_groups_are_small():
    many, few = (planted(600, n_informative=16, n_groups=count)[0] for count in (60, 5))
    assert CDMAFS(5).fit(many).close_weight_ > 0.25
    assert CDMAFS(5).fit(few).close_weight_ == 0


def test_scaling_follows_the_values():
    counts, table = topics(120)[0][0], planted()[0][0]
    selector = CDMAFS(5).fit([counts.toarray(), counts * 0.3, table])
    assert selector.scaling_ == ["tfidf", "unit", "standard"]
