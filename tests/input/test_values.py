import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import cdmafs
from cdmafs import CDMAFS
from cdmafs.baselines import LaplacianScore
from cdmafs.evaluation import clustering_scores
from tests.synthetic import assert_same_bits, planted, topics


def with_value(value):
    view = np.ones((120, 6))
    view[3, 2] = value
    return view


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.ones((119, 6)), "has 119 rows, but view 'good' has 120"),
        (with_value(np.inf), "infinity at row 3, column 2"),
        (sparse.csc_array(with_value(-np.inf)), "infinity at row 3, column 2"),
        (with_value(np.nan), 'NaN at row 3, column 2 .* impute="mean"'),
        (np.ma.masked_equal(with_value(9), 9), "NaN at row 3, column 2"),
        (pd.DataFrame(with_value(np.nan), columns=[*"abcdef"], dtype="Float64"), "column 'c'"),
        (pd.DataFrame({"x": range(120), "id": "a"}), "not numbers, the first being 'id'"),
        (pl.DataFrame({"id": ["a"] * 120}), "not numbers, the first being 'id'"),
        (np.full((120, 6), "1"), "not numbers"),
        (np.ones((120, 6), complex), "complex"),
        (np.ones((120, 0)), "is empty"),
        (np.ones(120), "1 dimension"),
        (np.full((120, 6), np.nan), "0 sample"),
    ],
)
def test_a_bad_view_is_named_with_the_cause(bad, message):
    with pytest.raises(ValueError, match=f"^View 'bad' .*{message}"):
        CDMAFS(1).fit({"good": planted()[0][0], "bad": bad})


@pytest.mark.parametrize(
    ("views", "message"),
    [([10, 10], "add up"), ([[0, 1], [1]], "more than once"), ([["a"]], "'a'"), (3, "a list")],
)
def test_a_bad_division_into_views_is_named(views, message):
    with pytest.raises(ValueError, match=message):
        CDMAFS(1, views=views).fit(planted()[0][0])


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.paper])
@pytest.mark.parametrize("dtype", [np.uint8, bool, ">f8", object])
def test_any_real_type_and_layout_reads_as_its_values(make, dtype):
    view = np.asfortranarray((40 * topics()[0][0].toarray()).astype(dtype))
    view.flags.writeable = False
    assert_same_bits(make(10).fit(view), make(10).fit(view.astype(float, order="C")))


@pytest.mark.parametrize("scaling", ["auto", "unit", "standard", None])
def test_untidy_sparse_entries_are_read_and_left_as_they_were(scaling):
    tidy = topics()[0][0].astype(float)
    spans = zip(tidy.indptr[:-1], tidy.indptr[1:], strict=True)
    twice = np.concatenate([np.tile(np.arange(*span)[::-1], 2) for span in spans])
    untidy = sparse.csr_array((tidy.data[twice] / 2, tidy.indices[twice], 2 * tidy.indptr))
    before = untidy.data.copy(), untidy.indices.copy(), tidy.data.copy()
    assert_same_bits(*(CDMAFS(10, scaling=scaling).fit(view) for view in (untidy, tidy)))
    for now, earlier in zip((untidy.data, untidy.indices, tidy.data), before, strict=True):
        assert_array_equal(now, earlier)


def test_imputing_uses_the_columns_mean():
    view = planted()[0][0].round()
    view[:56, 2] = np.nan
    filled = np.where(np.isnan(view), np.nanmean(view, axis=0), view)
    imputing, plain = (CDMAFS(5, impute=how, scaling="standard") for how in ("mean", None))
    assert_same_bits(imputing.fit(view), plain.fit(filled))
    assert np.isnan(view[0, 2])


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_imputing_leaves_a_constant_column_constant(wrap):
    view = planted()[0][0]
    view[:, 9] = np.where(np.arange(120) % 3, 0.1, np.nan)
    assert CDMAFS(5, impute="mean").fit(wrap(view)).ranking_[0][9] == 30


@pytest.mark.parametrize("factor", [1e-60, 1e200])
def test_a_graph_of_extreme_scale_is_refused(factor):
    with pytest.raises(ValueError, match=r"graph has values up to .* Rescale"):
        CDMAFS(1).fit(np.eye(6), graph=factor * np.eye(6, k=1))


def test_views_without_any_neighbors_warn():
    with pytest.warns(UserWarning, match="fused graph is empty"):
        CDMAFS.paper(3).fit(sparse.eye_array(50))


def malformed(form, attribute, value):
    matrix = sparse.csr_array(np.eye(6) + np.eye(6, k=1)).asformat(form)
    getattr(matrix, attribute)[2] = value
    return matrix


@pytest.mark.parametrize(
    "matrix",
    [
        malformed("csr", "indices", 10**6),
        malformed("csr", "indices", -1),
        malformed("csr", "indptr", 10**6),
        malformed("csc", "indptr", 0),
        malformed("coo", "col", 10**6),
        malformed("bsr", "indices", 10**6),
        malformed("lil", "rows", [2, 10**6]),
    ],
)
@pytest.mark.parametrize(
    "call",
    [
        lambda m: CDMAFS(1).fit(m),
        lambda m: CDMAFS(1).fit(np.eye(6), graph=m),
        lambda m: CDMAFS(1).fit(np.eye(6)).transform(m),
        lambda m: LaplacianScore(1).fit([m]),
        lambda m: cdmafs.transition_matrix(m),
        lambda m: cdmafs.cross_diffuse([m]),
        lambda m: cdmafs.rbf_kernel(m, np.ones(6)),
        lambda m: cdmafs.Alignment(m, np.eye(6)),
        lambda m: cdmafs.Alignment(np.eye(6), m),
        lambda m: cdmafs.join_views([m]),
        lambda m: clustering_scores([m], [0, 1] * 3),
    ],
)
def test_a_malformed_sparse_matrix_is_an_error(matrix, call):
    with pytest.raises(ValueError, match="malformed"):
        call(matrix)
