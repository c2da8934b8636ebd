import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cdmafs import CDMAFS, plot
from tests.synthetic import class_graph, planted


@pytest.fixture(scope="module")
def selectors():
    first, second = (pd.DataFrame(view).add_prefix("g") for view in planted()[0])
    return CDMAFS().fit_budgets({"rna": first, "protein": second}, [5, 2, 10])


def test_top_features_are_listed_by_name_in_rank_order(selectors):
    ax = plot.top_features(selectors[0], "protein", n_features=7)
    expected = selectors[0].feature_table().query("view == 'protein'")["feature"][:7]
    assert [label.get_text() for label in ax.get_yticklabels()] == expected.tolist()


def test_the_alignment_curve_runs_by_budget(selectors):
    budgets, values = plot.alignment_curve(selectors).lines[1].get_data()
    assert budgets.tolist() == [2, 5, 10]
    assert values[1] == selectors[0].alignment_[1]


def test_convergence_draws_on_the_given_axes(selectors):
    ax = plt.subplots()[1]
    assert plot.convergence(selectors[0], ax=ax) is ax
    assert_array_equal(ax.lines[0].get_ydata(), selectors[0].history_[0])


def test_graphs_show_the_groups_as_blocks(selectors):
    axes = plot.graphs(selectors[0])
    assert [ax.get_title() for ax in axes] == ["rna", "protein", "fused"]
    image = axes[-1].images[0].get_array()
    assert (image * class_graph(np.arange(120) // 40)).sum() > 0.95 * image.sum()


def test_an_unknown_view_is_named(selectors):
    with pytest.raises(ValueError, match="not 'lipid'"):
        plot.top_features(selectors[0], "lipid")


def test_the_curve_of_an_automatic_count_marks_the_choice():
    selector = CDMAFS(["auto", 3]).fit(planted(n_informative=12)[0])
    [line] = plot.alignment_curve(selector).lines
    assert line.get_xdata()[line.get_markevery()].tolist() == [len(selector.selected_[0])]
    with pytest.raises(ValueError, match='"auto"'):
        plot.alignment_curve(CDMAFS(3).fit(planted()[0]))


def test_strengths_name_the_selected_features_without_overlap():
    views = planted()[0]
    table = CDMAFS(5).fit(views).explain(views)
    ax = plot.strengths(table, 1)
    assert sorted(text.get_text() for text in ax.texts) == [f"x{j}" for j in range(5)]
    assert sum(len(points.get_offsets()) for points in ax.collections) == 24
    with pytest.raises(ValueError, match="no other view"):
        plot.strengths(CDMAFS(5).fit(views[0]).explain(views[0]))


def test_the_heat_map_puts_each_group_together():
    views, _ = planted(gap=5)
    views[0][:7] = np.nan
    image = plot.heat_map(CDMAFS(5).fit(views), views).images[0].get_array()
    assert image.shape == (5, 113)
    assert np.count_nonzero(np.linalg.norm(np.diff(image), axis=0) > 1.8) == 2


def test_graphs_match_labels_by_sample_id(selectors):
    def image(labels):
        return plot.graphs(selectors[0], labels=labels)[-1].images[0].get_array()

    labels = pd.Series(np.arange(120) % 3)
    expected = image(labels.to_numpy())
    assert_array_equal(image(labels[::-1]), expected)
    with pytest.raises(ValueError, match="labels"):
        image(labels.add_prefix("s"))


def rare_study(rng):
    """Counts in which columns 0 to 2 each mark one type, of which the last is rare."""
    types = np.repeat([0, 1, 2], [190, 190, 20])
    rates = np.where(types[:, None] == np.arange(60), 30, np.where(np.arange(60) < 3, 0, 2))
    return rng.poisson(rates), np.array(["a", "b", "rare"])[types]


def test_the_dot_plot_gives_a_rare_type_a_column_of_its_own(rng):
    X, labels = rare_study(rng)
    ax = plot.dot_plot(CDMAFS(3, include=[2, 0, 1]).fit(X), X, labels)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "rare"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x0", "x1", "x2"]
    dots = ax.collections[0]
    assert_array_equal(dots.get_offsets()[dots.get_sizes() > 0], [[0, 0], [1, 1], [2, 2]])
    assert_array_equal(dots.get_array(), np.eye(3).ravel())


def test_the_confusion_matrix_shows_the_labels_that_no_feature_tells_apart(rng):
    X, labels = rare_study(rng)
    labels[:190:2] = "a2"
    selector = CDMAFS.panel(3, include=[0, 1, 2]).fit(X, graph=labels)
    ax = plot.confusion(selector, X, labels)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "a2", "b", "rare"]
    expected = [[0.5, 0.5, 0, 0], [0.5, 0.5, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=0.2)


def test_names_stay_text_in_every_plot():
    names = [r"$\nonsense{$", "_rna"]
    views = {
        name: pd.DataFrame(view).add_prefix(name)
        for name, view in zip(names, planted()[0], strict=True)
    }
    selectors, labels = CDMAFS().fit_budgets(views, [2, "auto"]), np.repeat(names, 60)
    axes = [
        plot.top_features(selectors[0]),
        plot.graphs(selectors[0])[0],
        plot.strengths(selectors[0].explain(views)),
        plot.heat_map(selectors[0], views, labels=labels),
        plot.dot_plot(selectors[0], views, labels),
        plot.confusion(selectors[0], views, labels),
        plot.convergence(selectors[0]),
        plot.alignment_curve(selectors),
        plot.alignment_curve(selectors[1]),
    ]
    for ax in axes:
        ax.figure.draw_without_rendering()  # raises if a name is read as mathtext
    for ax in axes[-3:]:
        assert [text.get_text().split(":")[0] for text in ax.get_legend().get_texts()] == names
