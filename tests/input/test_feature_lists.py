import pickle
import re
import warnings

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cdmafs import CDMAFS
from cdmafs._input.feature_lists import suggest
from cdmafs.scverse import select_features
from tests.synthetic import planted

SYMBOLS = [f"GENE{number}" for number in range(26)] + ["TBCE", "TBCE", "MT-ND1", None]


@pytest.fixture
def adata():
    ids = [f"ENSG{number:02}" for number in range(30)]
    var = pd.DataFrame({"feature_name": pd.Categorical(SYMBOLS)}, ids)
    return anndata.AnnData(planted()[0][0], var=var)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "listed",
    [
        ["GENE7", "ENSG09", " MT-ND1"],
        [re.compile("^MT-"), re.compile("GENE[79]$")],
        {"T cell": ["GENE7", "GENE9"], "B cell": "MT-ND1"},
        {0: ["GENE7"], 1: ["GENE9", "MT-ND1", "GENE7"]},
        pd.DataFrame({"T cell": ["GENE7", "GENE9"], "B cell": ["MT-ND1", np.nan], "NK": ""}),
        pd.Series({"T cell": ["GENE7", "GENE9"], "B cell": ["MT-ND1"]}),
    ],
)
def test_lists_may_use_second_names_and_come_by_cell_type(adata, listed, tmp_path):
    assert CDMAFS(3, include=listed).fit(adata).selected_[0].tolist() == [7, 9, 28]
    both = CDMAFS(3, include={"rna": listed}).fit({"rna": adata, "protein": adata.X})
    assert both.selected_[0].tolist() == [7, 9, 28]
    select_features(adata, 3, include=listed)
    assert np.flatnonzero(adata.var["cdmafs"]).tolist() == [7, 9, 28]
    adata.write_h5ad(tmp_path / "stored.h5ad")


def test_tables_show_second_names_beside_the_ids(adata):
    views = {"rna": adata, "protein": adata.X[:, :9]}
    fit = pickle.loads(pickle.dumps(CDMAFS(3, exclude={"rna": "GENE0"}).fit(views)))
    for table in fit.feature_table(), fit.explain(views):
        shown = table.set_index("feature")["feature_name"]
        assert shown[["ENSG01", "ENSG29", "x2"]].tolist() == ["GENE1", "ENSG29", "x2"]
    assert "feature_name" not in CDMAFS(3).fit(adata.X).feature_table()


def test_one_error_names_every_absent_feature_of_every_view(adata):
    include = {"a": ["GENE1", "GENE99", "mt.nd1"], "b": ["CD14"]}
    with pytest.raises(ValueError, match=r"'GENE99', 'mt.nd1'.*'MT-ND1'.*'CD14'") as caught:
        CDMAFS(3, include=include).fit({"a": adata, "b": adata})
    assert str(caught.value).count("Did you mean") == 1


@pytest.mark.parametrize(
    ("name", "known", "is_offered"),
    [
        ("Cd3e", "CD3E", True),
        ("HLA.DRB1", "HLA-DRB1", True),
        ("NKX2.1", "NKX2-1", True),
        ("2-Sep", "SEPTIN2", True),
        ("Mar-01", "MARCH1", True),
        (pd.Timestamp("2021-09-07"), "SEPT7", True),
        ("DEC1", "1-Dec", True),
        ("CD3D", "CD3E", False),
        ("MARC1", "MARCH1", False),
        ("SEP15", "SEPT15", False),
        ("KRTAP1-1", "KRTAP11", False),
    ],
)
def test_a_suggestion_is_never_another_gene(name, known, is_offered):
    assert next(suggest([name], [known, "ACTB"])) == f"Did you mean {known!r}?" * is_offered


def test_a_pattern_must_match_in_some_view(adata):
    views = {"rna": adata, "protein": adata.X}
    with pytest.warns(UserWarning, match=r"\['\^mt-'\], which match no feature"):
        CDMAFS(3, exclude=[re.compile("^mt-"), re.compile("^MT-")]).fit(views)


def test_a_pattern_in_the_wrong_case_is_pointed_out_though_a_second_name_matches(adata):
    adata.var_names = [*adata.var_names[:28], "mt-Nd1", "last"]
    with pytest.warns(UserWarning, match="differ in case"):
        assert CDMAFS(3, exclude=re.compile("^MT-")).fit(adata).ranking_[0][28] == 30


def test_a_name_of_two_columns_is_pointed_out(adata):
    with pytest.warns(UserWarning, match="'TBCE', which stands for 2 .*'ENSG26', 'ENSG27'"):
        assert CDMAFS(2, include="TBCE").fit(adata).selected_[0].tolist() == [26, 27]


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, dask.array.from_array])
def test_an_included_feature_that_no_sample_has_is_named(adata, store, monkeypatch):
    monkeypatch.setattr("cdmafs._input.views.MOST_SAMPLES", 60)
    adata.X[:, 8] = adata.X[1:, 9:14] = 0
    adata.X = store(adata.X)
    with warnings.catch_warnings(record=True, action="always") as caught:
        CDMAFS(8, include=range(8, 14), exclude=[0]).fit(adata)
    assert any("never detects ['GENE8']" in str(one.message) for one in caught)


@pytest.mark.parametrize("kept", [slice(None), slice(25, None, -1)])
@pytest.mark.parametrize("column", ["feature_name", "gene_ids"])
@pytest.mark.filterwarnings("ignore:.*unique")
def test_raw_is_found_after_renaming(adata, kept, column):
    adata.var = pd.DataFrame({"feature_name": map(str, SYMBOLS), "kind": "gene"}, adata.var_names)
    adata.raw = adata.copy()
    adata = adata[:, kept].copy()
    expected = CDMAFS(3).fit(adata.X.copy()).selected_[0]
    ids, adata.var_names, adata.X = adata.var_names, list(adata.var["feature_name"]), 0 * adata.X
    if column == "gene_ids":
        adata.var = pd.DataFrame({"kind": "gene", column: ids}, adata.var_names + "!")
    select_features(adata, 3, use_raw=True)
    assert np.flatnonzero(adata.var["cdmafs"]).tolist() == expected.tolist()
