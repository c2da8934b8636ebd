import warnings
from decimal import Decimal

import anndata
import mudata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

from cdmafs import CDMAFS, join_views
from cdmafs.baselines import LaplacianScore
from tests.synthetic import assert_same_bits, peak_bytes, planted, topics

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*(unique|duplicated)")


@pytest.fixture
def frames():
    first, second = (pd.DataFrame(view).add_prefix("s", axis=0) for view in planted()[0])
    return {"rna": first.add_prefix("g"), "protein": second.add_prefix("p")[:9:-1]}


@pytest.mark.parametrize("convert", [anndata.AnnData, xr.DataArray, pa.Table.from_pandas])
def test_labelled_containers_are_matched_and_named_as_frames_are(frames, convert):
    views, expected = {k: convert(v) for k, v in frames.items()}, CDMAFS(5).fit(frames)
    selector = CDMAFS(5).fit(views)
    assert_same_bits(selector, expected)
    assert_array_equal(selector.get_feature_names_out(), expected.get_feature_names_out())
    assert_array_equal(join_views(views)[0], join_views(frames)[0])


@pytest.mark.parametrize(
    ("convert", "back"),
    [(anndata.AnnData, anndata.AnnData.to_df), (xr.DataArray, xr.DataArray.to_pandas)],
)
@pytest.mark.parametrize("make", [CDMAFS, LaplacianScore])
def test_one_labelled_matrix_comes_back_as_it_came(frames, convert, back, make):
    frame, selector = frames["rna"], make(2, views=[20, 10])
    kept = back(selector.fit_transform(convert(frame)))
    assert kept.equals(frame[selector.get_feature_names_out()])
    assert back(selector.transform(convert(frame.iloc[:, ::-1]))).equals(kept)


def test_an_arrow_table_comes_back_as_one_with_its_ids(frames):
    kept = CDMAFS(5).fit_transform(pa.Table.from_pandas(frames["rna"]))
    assert kept.to_pandas().equals(CDMAFS(5).fit_transform(frames["rna"]))


def test_more_views_than_the_limit_are_refused_before_any_is_read():
    with pytest.raises(ValueError, match="101 views, but the limit is 100"):
        CDMAFS(1).fit([np.eye(3), *["not a table"] * 100])
    with pytest.raises(ValueError, match="101 views, but the limit is 100"):
        CDMAFS(1, views=[1] * 101).fit(np.eye(101))
    assert len(join_views([np.eye(3)] * 100)[1]) == 100


def test_mudata_goes_in_and_comes_out(frames):
    data = mudata.MuData({name: anndata.AnnData(frame) for name, frame in frames.items()})
    data.obs["age"], data.var["name"] = np.arange(120), data.var_names
    reduced, expected = CDMAFS(5).fit_transform(data), CDMAFS(5).fit_transform(frames)
    assert all(reduced[name].to_df().equals(frame) for name, frame in expected.items())
    assert reduced.obs["age"].equals(data.obs["age"])
    assert reduced.var["name"].tolist() == list(reduced.var_names)
    assert data.shape == (120, 54)


class Endless:
    def __len__(self):
        return 10**12

    def __getitem__(self, key):
        return self


@pytest.mark.parametrize("X", [Endless(), [Endless()], {"a": Endless()}, [np.eye(3), Endless()]])
def test_an_unknown_object_is_refused_by_its_type(X):
    with pytest.raises(TypeError, match="of type Endless"):
        CDMAFS(1).fit(X)


@pytest.mark.parametrize(
    "X", ["rna.csv", ["rna.csv", "adt.csv"], pl.LazyFrame({"a": [1]}), iter([])]
)
def test_paths_and_queries_are_refused_by_their_type(X):
    with pytest.raises(TypeError, match=r"of type (str|LazyFrame|list_iterator)"):
        CDMAFS(1).fit(X)


def mixed(frame):
    kinds = [
        "Int64",
        "Float64",
        object,
        "category",
        "int64[pyarrow]",
        "Sparse[float]",
        pd.SparseDtype(float, 0),
    ]
    return frame.astype({name: kinds[at % len(kinds)] for at, name in enumerate(frame)})


@pytest.mark.parametrize(
    "convert",
    [
        mixed,
        lambda frame: frame.astype("category"),
        lambda frame: frame.map(Decimal),
        lambda frame: frame.astype(object).mask(frame == 0, np.False_),
        lambda frame: pl.from_pandas(frame).cast(pl.Decimal(9, 2)),
        lambda frame: pl.from_pandas(frame).cast(pl.String).cast(pl.Categorical),
        lambda frame: pl.DataFrame([pl.Series(k, v.tolist(), pl.Object) for k, v in frame.items()]),
        # What pandas 3 makes of a sparse matrix of floats.
        lambda frame: frame.mask(frame == 0).astype("Sparse[float]"),
    ],
)
def test_numbers_are_numbers_however_a_frame_holds_them(convert):
    frame = pd.DataFrame(topics(60, 40, 9)[0][0].toarray()).add_prefix("w")
    assert_same_bits(CDMAFS(9).fit(convert(frame)), CDMAFS(9).fit(frame))


@pytest.mark.parametrize("kind", [object, "Float64", "category", "Sparse[float]"])
def test_every_kind_of_missing_value_is_a_gap(frames, kind):
    frame = frames["rna"].copy()
    frame.iloc[3, 4] = np.nan
    with pytest.raises(ValueError, match="NaN at row 's3', column 'g4'"):
        CDMAFS(5).fit(frame.astype(kind))


def test_a_dense_column_leaves_a_sparse_frame_sparse(rng):
    matrix = sparse.random_array((4000, 3000), density=0.003, random_state=0)
    frame = pd.DataFrame.sparse.from_spmatrix(matrix).add_prefix("w")
    selector = CDMAFS(5).fit(frame[:50].assign(total=1))
    assert peak_bytes(selector.transform, frame.assign(total=rng.integers(9, size=4000))) < 30e6


def test_few_matching_ids_warn_with_examples(frames):
    frames["protein"].index = [*frames["protein"].index[:2], *(frames["protein"].index[2:] + "A")]
    with pytest.warns(UserWarning, match=r"only 2 of its 120.*'s0'.*'s117A'") as caught:
        CDMAFS(5).fit(frames)
    assert caught[0].filename == __file__


def test_a_view_of_a_few_of_the_samples_does_not_warn(frames):
    with warnings.catch_warnings(action="error"):
        selector = CDMAFS(5, view_weights=1).fit(frames | {"protein": frames["protein"][:30]})
    assert len(selector.sample_ids_) == 120


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("scaling", "axis"), [("auto", 0), ("standard", None)])
def test_min_fills_gaps_with_the_columns_or_the_views_least_value(rng, store, scaling, axis):
    X = np.where(rng.random((120, 30)) < 0.1, np.nan, planted()[0][0] + 20)
    by_hand = CDMAFS(5, scaling=scaling).fit(np.where(np.isnan(X), np.nanmin(X, axis), X))
    assert_same_bits(CDMAFS(5, impute="min", scaling=scaling).fit(store(X)), by_hand)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, sparse.coo_matrix])
def test_the_inverse_puts_zeros_where_features_were_dropped(store):
    X = planted()[0][0]
    selector = CDMAFS(2, views={"b": range(10, 30), "a": range(10)}).fit(X)
    wide = selector.inverse_transform(selector.transform(store(X)))
    assert sparse.issparse(wide) == (store is not np.asarray)
    assert_array_equal(sparse.csr_array(wide).toarray(), X * selector.get_support())
    with pytest.raises(ValueError, match="30 features, but 4 were selected"):
        selector.inverse_transform(X)


def test_xarray_ids_need_not_be_the_dimensions_own_coordinate(frames):
    def labelled(frame):
        return xr.DataArray(frame.to_numpy(), {"barcode": ("cell", frame.index)}, ["cell", "gene"])

    assert_same_bits(CDMAFS(5).fit(list(map(labelled, frames.values()))), CDMAFS(5).fit(frames))


def test_gaps_among_whole_intensities_stay_gaps_in_any_container(rng):
    frame = pd.DataFrame(rng.integers(1000, 9000, (30, 5))).mask(np.eye(30, 5, dtype=bool))
    for X in frame.astype("Sparse[float]"), frame.astype("Float64").to_numpy():
        assert_same_bits(CDMAFS(2, impute="mean").fit(X), CDMAFS(2, impute="mean").fit(frame))
