"""Single-cell files, Parquet files and workbooks, as other tools leave them."""

import gzip
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from cdmafs import CDMAFS
from cdmafs.io import _anndata
from cdmafs.io._matrix_market import read_mtx
from cdmafs.io._table import TableOptions, read_parquet, read_workbook
from cdmafs.io._tenx import read_tenx_h5
from cdmafs.scverse import select_features
from tests.published import COUNTS, GENES, SAMPLES

anndata, h5py, mudata, pd = map(pytest.importorskip, ["anndata", "h5py", "mudata", "pandas"])


def save_lists(matrix, features, barcodes, values=COUNTS, genes=GENES, cells=SAMPLES):
    Path(matrix).parent.mkdir(parents=True, exist_ok=True)
    scipy.io.mmwrite(matrix, sp.coo_array(values))
    for path, names in (features, genes), (barcodes, cells):
        Path(matrix).with_name(path).write_text("".join(f"{name}\n" for name in names))


@pytest.mark.parametrize(
    ("matrix", "features", "barcodes", "values"),
    [
        ("GSE1_counts.mtx", "GSE1_genes.tsv", "GSE1_barcodes.tsv", COUNTS),
        ("GSM1-a-matrix.mtx", "GSM1-a-features.txt", "GSM1-a-barcodes.txt", COUNTS),
        ("GSM1_matrix_a.mtx", "GSM1_features_a.tsv", "GSM1_barcodes_a.tsv", COUNTS),
        ("GSM1_counts_Tcells.mtx", "GSM1_genes_Tcells.tsv", "GSM1_barcodes_Tcells.tsv", COUNTS),
        ("GSM1_Matrix.mtx", "GSM1_Genes.csv", "GSM1_Cells.csv", COUNTS),
        ("all_cells_matrix.mtx", "all_cells_genes.tsv", "all_cells_barcodes.tsv", COUNTS),
        ("cells_x_genes.mtx", "cells_x_genes.genes.txt", "cells_x_genes.barcodes.txt", COUNTS.T),
    ],
)
def test_a_matrix_finds_its_lists(select, matrix, features, barcodes, values):
    save_lists(f"run/{matrix}", features, barcodes, values)
    for name in matrix, features, barcodes:
        Path("run", f"._{name}").write_bytes(b"\0\5\x16\7")
    for given in "run", f"run/{matrix}":
        said = select(f"{given} -d 2").err
        assert "12 samples: 'GSM100'" in said
        assert "15 features: 'G0'" in said


def test_the_lists_may_be_quoted_and_have_hidden_twins(select):
    save_lists("run/matrix.mtx", "genes.tsv", "barcodes.tsv", genes=[f'"{g}"' for g in GENES])
    Path("run/._barcodes.tsv").write_bytes(b"\0\5\x16\7")
    assert sorted(select("run -d 1.0").features("Gene Expression")) == sorted(GENES)


def test_a_matrix_whose_lists_do_not_fit_is_not_silently_read(select):
    save_lists("./GSE1_counts.mtx", "GSE1_genes.tsv", "GSE1_barcodes.tsv", genes=GENES[1:])
    assert "--features-in-rows" in select("GSE1_counts.mtx -d 2").err


def test_a_banner_may_have_tabs(tmp_path):
    (tmp_path / "a").write_text("%%MatrixMarket\tmatrix\tcoordinate\treal\tgeneral\n1 2 1\n1 2 3\n")
    assert read_mtx(tmp_path / "a").toarray().tolist() == [[0, 3]]


def test_two_genomes_keep_all_their_cells(select):
    parts = {"hg19": np.s_[:9, :8], "mm10": np.s_[9:, 5:]}
    expected = np.zeros_like(COUNTS)
    with h5py.File("a.h5", "w") as file:
        for genome, (rows, cells) in parts.items():
            expected[rows, cells] = values = COUNTS[rows, cells]
            lists = GENES[rows], SAMPLES[cells]
            save_lists(f"run/{genome}/matrix.mtx", "genes.tsv", "barcodes.tsv", values, *lists)
            for name in "data", "indices", "indptr", "shape":
                file[f"{genome}/{name}"] = getattr(sp.csc_array(values), name)
            for name, texts in (
                ("genes", lists[0]),
                ("gene_names", lists[0]),
                ("barcodes", lists[1]),
            ):
                file[f"{genome}/{name}"] = np.array(texts, "S")
    assert_array_equal(read_tenx_h5(Path("a.h5")).values.toarray(), expected.T)
    assert select("run -d 5").out == select("a.h5 -d 5").out != ""
    select("a.h5 -d 1.0 --reduced out")
    with h5py.File("out/a.h5", "a") as file:
        assert list(file["matrix/features/genome"]) == [b"hg19"] * 9 + [b"mm10"] * 6
        file["matrix/features/interval"], file.attrs["chemistry"] = np.array(GENES, "S"), "v3"
    kept = select("out/a.h5 -d 2 --reduced again").features("Gene Expression")
    with h5py.File("again/a.h5") as file:
        assert sorted(file["matrix/features/interval"].asstr()) == sorted(kept)
        assert file.attrs["chemistry"] == "v3"


def test_the_folders_of_two_samples_are_no_two_genomes(select):
    for sample in "ab":
        save_lists(f"run/{sample}/matrix.mtx", "genes.tsv", "barcodes.tsv")
    assert "several matrices" in select("run -d 2").error


def test_controls_are_left_out_unless_named_and_further_fields_are_kept(select):
    kinds = ["Gene Expression"] * 10 + ["Negative Control Probe"] * 3 + ["Codeword"] * 2
    lines = [f"{gene}\t{gene}\t{kind}\tchr1" for gene, kind in zip(GENES, kinds, strict=True)]
    save_lists("run/matrix.mtx", "features.tsv", "barcodes.tsv", genes=lines)
    outcome = select("run -d 1.0 --reduced out")
    assert "['Negative Control Probe', 'Codeword'] are left out" in outcome.err
    written = gzip.decompress(Path("out/run/features.tsv.gz").read_bytes())
    assert written.decode().splitlines() == lines[:10]
    assert len(select("run -d 1.0 --views Codeword").features("Codeword")) == 2


@pytest.fixture
def cells():
    names = pd.DataFrame(index=SAMPLES), pd.DataFrame(index=GENES)
    return anndata.AnnData(sp.csr_matrix(COUNTS.T.astype("f")), *names)


@pytest.mark.parametrize("has_dask", [True, False])
def test_a_large_file_keeps_all_that_it_had(select, monkeypatch, cells, has_dask):
    cells.raw, cells.varm["loadings"], cells.varp["near"] = cells, COUNTS, COUNTS @ COUNTS.T
    cells.write_h5ad("a.h5ad")
    monkeypatch.setattr(_anndata, "_MOST_LOADED_BYTES", 0)
    if not has_dask:
        monkeypatch.setattr(_anndata, "find_spec", lambda name: None)
        monkeypatch.setitem(sys.modules, "dask.array", None)
    kept = sorted(map(GENES.index, select("a.h5ad -d 3 --reduced out").features("a")))
    found = anndata.read_h5ad("out/a.h5ad")
    assert_array_equal(found.raw.X.toarray(), COUNTS.T)
    assert_array_equal(found.varm["loadings"], COUNTS[kept])
    assert_array_equal(found.varp["near"], COUNTS[kept] @ COUNTS[kept].T)


def test_a_large_file_from_an_old_anndata_is_read(select, monkeypatch):
    monkeypatch.setattr(_anndata, "_MOST_LOADED_BYTES", 0)
    with h5py.File("a.h5ad", "w") as file:
        file["X"] = COUNTS.T
        for axis, names in ("obs", SAMPLES), ("var", GENES):
            file[axis] = np.array([(name, 1) for name in names], [("index", "S8"), ("n", "i4")])
    assert "12 samples: 'GSM100'" in select("a.h5ad -d 2").err


def test_modalities_that_share_features_still_do(select, cells):
    data = mudata.MuData({"spliced": cells, "unspliced": cells.copy()}, axis=-1)
    data.write_h5mu("a.h5mu")
    select("a.h5mu -d 3 --reduced out")
    for reduced in CDMAFS(3).fit_transform(data), mudata.read_h5mu("out/a.h5mu"):
        assert (reduced.axis, reduced.shape) == (-1, (12, 3))


def test_nested_mudata_is_refused_by_name(select, cells):
    inner = mudata.MuData({"a": cells[:, :5].copy(), "b": cells[:, 5:9].copy()})
    data = mudata.MuData({"inner": inner, "c": cells[:, 9:].copy()})
    for call in CDMAFS(2).fit, lambda data: select_features(data, 2):
        with pytest.raises(ValueError, match="'inner' is itself MuData"):
            call(data)
    with h5py.File("a.h5mu", "w") as file:
        file.create_group("mod/inner/mod")
    assert "'inner' is itself MuData" in select("a.h5mu -d 2").error


def test_parquet_rows_are_paired_by_pandas_index(select, views):
    first, second = (pd.DataFrame(view).add_prefix("g") for view in views)
    first.to_parquet("a.parquet")
    second.to_parquet("b.parquet")
    in_order = select("a.parquet b.parquet -d 3").out
    second.sort_values("g0").to_parquet("b.parquet")
    assert select("a.parquet b.parquet -d 3").out == in_order != ""


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    ("index", "ids", "options"),
    [
        (pd.Index(range(12), name="__null_dask_index__"), SAMPLES, {}),
        (pd.Index([*range(6)] * 2), SAMPLES, {"id_column": "sample"}),
        (pd.RangeIndex(12), [sample.encode() for sample in SAMPLES], {}),
    ],
)
def test_parquet_row_numbers_are_neither_ids_nor_values(tmp_path, index, ids, options):
    pd.DataFrame(COUNTS.T, index, GENES).assign(sample=ids).to_parquet(path := tmp_path / "a")
    view = read_parquet(path, TableOptions(**options)).as_view()
    assert (view.sample_ids, view.feature_names) == (SAMPLES, GENES)
    assert read_parquet(path, TableOptions(id_column=False)).across == GENES


def test_a_parquet_folder_and_a_gzipped_array_are_refused_by_name(select):
    Path("parts").mkdir()
    Path("parts/part.0.parquet").touch()
    assert "folder of Parquet files" in select("parts -d 2").error
    for name in "a.npy.gz", "a.xlsx.gz":
        Path(name).write_bytes(gzip.compress(b""))
        assert "cannot be read while gzipped" in select(f"{name} -d 2").error


def test_the_zeros_that_stand_for_uncomputed_formulas_are_refused(select):
    pd.DataFrame(COUNTS.T, columns=GENES).assign(twice="=B2*2").to_excel("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", old.read(name)))
    assert "formula without a saved result" in select("a.xlsx -d 2").error


def test_the_name_of_an_index_below_two_header_rows_is_no_sample(tmp_path):
    names = pd.MultiIndex.from_arrays([list("aaaaabbbbbccccc"), GENES])
    pd.DataFrame(COUNTS.T, pd.Index(SAMPLES, name="id"), names).to_excel(tmp_path / "a.xlsx")
    [view] = read_workbook(tmp_path / "a.xlsx", TableOptions(), None).values()
    assert (view.down, view.across) == (SAMPLES, GENES)
