import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone

from cdmafs import CDMAFS
from tests import studies
from tests.synthetic import planted

SETTINGS = [
    {},
    {"algorithm": "approximate"},
    {"solver": "penalty"},
    {"scaling": "standard", "n_fused_neighbors": 10},
    {"objective": "unnormalized"},
    CDMAFS.paper().get_params(),
]


@pytest.fixture
def frames():
    first, second = (pd.DataFrame(view) for view in planted()[0])
    return {"rna": first.add_prefix("GENE"), "protein": second.add_prefix("CD")}


@pytest.mark.parametrize("settings", SETTINGS)
def test_excluding_is_dropping_the_columns(frames, settings):
    selector = CDMAFS(**settings).set_params(n_features_to_select=4)
    barred = clone(selector).set_params(exclude={"rna": ["GENE0", "GENE9"]}).fit(frames)
    selector.fit(frames | {"rna": frames["rna"].drop(columns=["GENE0", "GENE9"])})
    assert_array_equal(barred.get_feature_names_out(), selector.get_feature_names_out())
    assert (barred.graph_ != selector.graph_).nnz == 0
    assert barred.ranking_[0][[0, 9]].tolist() == [29, 30]


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("count", [2, 5])
def test_included_features_are_kept_and_counted_even_if_constant(frames, settings, count):
    frames["rna"]["GENE20"] = 1.0
    selector = CDMAFS(**settings).set_params(n_features_to_select=count, include=[[20, 21], None])
    kept = selector.fit(frames).selected_[0]
    assert len(kept) == count
    assert kept[-2:].tolist() == [20, 21]
    assert (kept[:-2] < 5).all()


@pytest.mark.parametrize("settings", SETTINGS[:4])
def test_what_is_added_complements_the_panel(rng, settings):
    labels = np.arange(300) % 4
    X = studies.normal(rng, labels, 100, 40, 3.0)
    selector = CDMAFS(9, include=[0, 4, 8, 1, 5], **settings).fit(X)
    added = np.setdiff1d(selector.selected_[0], selector.include)
    assert set(added % 4) == {2, 3}


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_copy_of_an_included_feature_is_not_added(settings):
    X = planted()[0][0]
    X[:, 29] = X[:, 0]
    selector = CDMAFS(**settings).set_params(n_features_to_select=4, include=[0])
    assert 29 not in selector.fit(X).selected_[0]


@pytest.mark.parametrize(
    "spelling",
    [
        ["GENE7", "GENE9"],
        {"GENE7", 9},
        np.array([7, 9]),
        pd.Index(["GENE9", "GENE7"]),
        np.isin(np.arange(30), [7, 9]),
        pd.Series(np.isin(np.arange(30), [7, 9])).add_prefix("GENE")[::-1],
        np.isin(np.arange(30), [7, 9]).astype(int),
        slice(7, 10, 2),
    ],
)
def test_names_positions_and_masks_mean_the_same(frames, spelling):
    assert CDMAFS(2, include=spelling).fit(frames["rna"]).selected_[0].tolist() == [7, 9]
    assert CDMAFS(2, include={"rna": spelling}).fit(frames).selected_[0].tolist() == [7, 9]


def test_a_flat_list_names_the_columns_of_one_divided_matrix(frames):
    whole = pd.concat(frames.values(), axis=1)
    selector = CDMAFS(1, views=[30, 24], include=["GENE7", 39]).fit(whole)
    assert selector.get_feature_names_out().tolist() == ["GENE7", "CD9"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"include": {"protein": ["cd12"]}}, "'cd12', which view 'protein'.*Did you mean 'CD12'"),
        ({"exclude": {"RNA": ["GENE1"]}}, "the view 'RNA'.*Did you mean 'rna'"),
        ({"exclude": ["GENE1", "GENE2"]}, "one list, but there are 2 views"),
        ({"exclude": [[0], [0], [0]]}, "3 entries"),
        ({"exclude": {"rna": [30]}}, "position 30"),
        ({"exclude": {"rna": [True, False]}}, "mask of 2 entries"),
        ({"exclude": {"rna": pd.Series(False, range(1, 31)).add_prefix("GENE")}}, "lacks 'GENE0'"),
        ({"exclude": {"rna": range(30)}}, "every feature"),
        ({"exclude": {"rna": [1]}, "include": {"rna": "GENE1"}}, "'GENE1' in both"),
        ({"include": {"rna": range(4)}}, "at least 4"),
    ],
)
def test_a_panel_that_cannot_hold_is_refused(frames, settings, message):
    with pytest.raises(ValueError, match=message):
        CDMAFS(3, **settings).fit(frames)


def test_the_empty_columns_of_a_very_wide_view_change_nothing(rng):
    narrow = sparse.csr_array(rng.poisson(0.1 + studies.effects(np.arange(90) % 3, 60, 9)))
    wide = sparse.csr_array((narrow.data, narrow.indices * 5000, narrow.indptr), (90, 300_000))
    assert_array_equal(CDMAFS(9).fit(wide).selected_[0], CDMAFS(9).fit(narrow).selected_[0] * 5000)


@pytest.mark.parametrize("junk", [-999.0, np.nan])
def test_excluded_values_are_not_even_read(frames, junk):
    rna = frames["rna"].mask(np.eye(120, 30, dtype=bool) & (junk < 0))
    selector = CDMAFS(5, impute="min" if junk < 0 else None)
    expected = clone(selector).fit_transform(rna)
    assert (
        selector.set_params(exclude=["junk"]).fit_transform(rna.assign(junk=junk)).equals(expected)
    )
    assert len(selector.explain(rna.assign(junk=junk))) == 31


def test_copies_of_an_included_feature_come_after_noise():
    X = planted()[0][0]
    X[:, 20:] = X[:, [0]]
    assert CDMAFS(9, include=[0]).fit(X).selected_[0].max() < 20


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("n_others", [0, 6])
def test_a_constant_column_ranks_behind_a_copy_of_an_included_one(rng, settings, n_others):
    X = rng.normal(size=(200, 3 + n_others)) + 3 * (np.arange(200) % 2)[:, None]
    X[:, 0], X[:, 2] = 1, X[:, 1]
    selector = CDMAFS(**settings | {"scaling": "standard", "include": [1]})
    selector.set_params(n_features_to_select=2 + n_others).fit(X)
    assert selector.scores_[0][[0, 2]].tolist() == [-1, -0.5]
    assert 0 not in selector.selected_[0]
