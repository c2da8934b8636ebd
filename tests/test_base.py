import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from cdmafs import CDMAFS, join_views
from tests.synthetic import assert_same_selection, planted


@estimator_checks.parametrize_with_checks([CDMAFS(), CDMAFS.paper(1), CDMAFS(impute="mean")])
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_dataframe_column_names_consistency",
    ],
)
def test_scikit_learns_checks_of_names_and_output_pass(check):
    getattr(estimator_checks, check)("CDMAFS", CDMAFS(2))


def named(view, prefix, frame=pd.DataFrame):
    return frame({f"{prefix}{number}": column for number, column in enumerate(view.T)})


def test_transform_returns_the_callers_containers_and_values():
    first, second = planted()[0]
    views = {
        "counts": sparse.coo_matrix((10 * np.abs(first)).astype(np.uint8)),
        "single": second.astype(np.float32),
        "pandas": named(first, "a"),
        "polars": named(second, "b", pl.DataFrame),
    }
    selector = CDMAFS(5).fit(views)
    reduced = selector.transform(dict(reversed(views.items())))
    assert list(reduced) == list(reversed(views))
    assert all(type(reduced[name]) is type(view) for name, view in views.items())
    assert (reduced["counts"].dtype, reduced["single"].dtype) == (np.uint8, np.float32)
    assert_array_equal(reduced["pandas"], first[:, selector.selected_[2]])
    assert reduced["polars"].columns == [f"b{column}" for column in selector.selected_[3]]


@pytest.mark.parametrize(
    "views",
    [
        [30, 24],
        {"a": 30, "b": 24},
        [slice(30), range(30, 54)],
        {"a": [f"c{column}" for column in range(30)], "b": list(range(30, 54))},
    ],
)
def test_one_matrix_with_views_equals_a_list(views):
    parts, _ = planted()
    joined = named(np.hstack(parts), "c")
    selector = CDMAFS(5, views=views).fit(joined)
    assert_same_selection(selector, CDMAFS(5).fit(parts))
    expected = [f"c{column}" for column in (*range(5), *range(30, 35))]
    assert selector.transform(joined).columns.tolist() == expected
    assert selector.get_feature_names_out().tolist() == expected


def test_columns_that_belong_to_no_view_are_dropped():
    frame = named(planted()[0][0], "c").assign(patient="someone")
    reduced = CDMAFS(5, views=[range(30)]).fit_transform(frame)
    assert reduced.columns.tolist() == ["c0", "c1", "c2", "c3", "c4"]


def test_names_are_told_apart_by_view():
    first, second = planted()[0]
    selector = CDMAFS(5).fit({"rna": named(first, "g"), "protein": named(second, "g")})
    assert selector.get_feature_names_out()[[0, 5]].tolist() == ["rna__g0", "protein__g0"]
    kept = selector.feature_table().query("selected and view == 'protein'")
    assert sorted(kept["feature"]) == ["g0", "g1", "g2", "g3", "g4"]
    assert kept["rank"].tolist() == [1, 2, 3, 4, 5]


def test_set_output_applies_to_each_view_and_survives_cloning():
    reduced = clone(CDMAFS(5).set_output(transform="pandas")).fit_transform(planted()[0])
    assert [frame.columns.tolist() for frame in reduced] == [["x0", "x1", "x2", "x3", "x4"]] * 2


def test_joined_views_work_in_a_grid_search():
    (first, second), labels = planted()
    X, views = join_views({"a": named(first, "x"), "b": named(second, "x")[:100]})
    pipeline = make_pipeline(CDMAFS(views=views), SimpleImputer(), LogisticRegression())
    search = GridSearchCV(pipeline, {"cdmafs__n_features_to_select": [2, 5]}, cv=2)
    assert search.fit(X, labels).best_score_ > 0.95
    assert X["b__x0"].isna().sum() == 20


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, pl.DataFrame])
def test_joining_keeps_the_kind_of_view(wrap):
    joined, views = join_views([wrap(np.eye(3)), wrap(np.ones((3, 2)))])
    assert type(joined) is type(wrap(np.eye(3)))
    assert (joined.shape, views) == ((3, 5), {0: 3, 1: 2})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda views: views[:1], "1 entries, but there are 2 views"),
        (lambda views: [views[0], views[1].iloc[:, 1:]], "View 1 lacks 1 of the 5 .*'x0'"),
        (lambda views: [views[0], views[1].to_numpy()[:, 1:]], "23 features, but had 24"),
    ],
)
def test_transform_refuses_other_columns(change, message):
    views = [named(view, "x") for view in planted()[0]]
    with pytest.raises(ValueError, match=message):
        CDMAFS(5).fit(views).transform(change(views))


def test_named_columns_are_found_in_any_order():
    views = dict(zip("ab", (named(view, "x") for view in planted()[0]), strict=True))
    selector = CDMAFS(5).fit(views)
    assert selector.transform(join_views(views)[0]).columns[5] == "b__x0"
    joined = join_views(dict(reversed(views.items())))[0]
    assert selector.transform(joined).equals(selector.transform(join_views(views)[0]))
    backwards = [view.iloc[:, ::-1] for view in views.values()]
    assert selector.transform(backwards)[1].equals(selector.transform(views)["b"])
    assert selector.explain(backwards).equals(selector.explain(views))


def test_fit_transform_warns_of_an_ignored_y_as_fit_does():
    views, labels = planted()
    with pytest.warns(UserWarning, match="y is ignored"):
        CDMAFS.panel(3).fit_transform(views, labels)


@pytest.mark.parametrize("views", [[slice(30), slice(30, None)], [range(30), range(30, 54)]])
def test_numbers_in_views_are_positions_whatever_the_columns_are_called(views):
    frame = pd.DataFrame(np.hstack(planted()[0]), columns=range(54, 0, -1))
    assert_same_selection(CDMAFS(5, views=views).fit(frame), CDMAFS(5).fit(planted()[0]))


def test_bad_column_names_are_refused_before_the_fit(capsys):
    with pytest.raises(TypeError, match="string"):
        CDMAFS(1, verbose=True).fit(pd.DataFrame(np.eye(2), columns=["a", 1]))
    assert capsys.readouterr().err == ""  # no stage has shown its progress


def test_a_boolean_view_that_lacks_samples_joins_as_numbers():
    joined, _ = join_views([pd.DataFrame(np.eye(3)), pd.DataFrame([[True], [False]])])
    assert_array_equal(joined["view1__0"], [1, 0, np.nan])
    assert joined["view1__0"].dtype == float
