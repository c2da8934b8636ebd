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
