import gzip
import pickle
import re
import shutil
from pathlib import Path

import anndata
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*zarr")
TYPES = ["Gene Expression"] * 8 + ["Antibody Capture"] * 6


@pytest.fixture
def counts(views):
    return np.exp(np.hstack(views) / 2).round().astype(int)


def write_tenx(folder, counts, prefix="", *, is_old=False):
    Path(folder).mkdir(parents=True, exist_ok=True)
    scipy.io.mmwrite(f"{folder}/{prefix}matrix.mtx", sp.coo_array(counts.T))
    lines = [f"ID{j}\tG{j}" + ("" if is_old else f"\t{kind}") for j, kind in enumerate(TYPES)]
    Path(folder, prefix + ("genes.tsv" if is_old else "features.tsv")).write_text("\n".join(lines))
    barcodes = "".join(f"s{i:02}\n" for i in range(30)).encode()
    Path(folder, f"{prefix}barcodes.tsv.gz").write_bytes(gzip.compress(barcodes))


def scored(outcome):
    return [(row["feature"], row["score"]) for row in outcome.rows]


def test_a_tenx_folder_has_a_view_for_each_feature_type_and_is_written_again(select, counts):
    write_tenx("run", counts)
    write_tenx("geo", counts, "GSM1_")
    table = pd.DataFrame(counts).add_prefix("G")
    table.iloc[:, :8].to_csv("a.csv")
    table.iloc[:, 8:].to_csv("b.csv")
    outcome = select("run -d 3 --reduced small")
    assert scored(outcome) == scored(select("a.csv b.csv -d 3"))
    assert [row["view"] for row in outcome.rows[::3]] == TYPES[7:9]
    assert (
        select("run/matrix.mtx -d 3").rows
        == select("geo/GSM1_matrix.mtx -d 3").rows
        == outcome.rows
    )
    kept = sorted(int(row["feature"][1:]) for row in outcome.rows)
    assert (counts[:, kept] == scipy.io.mmread("small/run/matrix.mtx.gz").T).all()
    assert sorted(select("small/run -d 1.0").features(TYPES[0])) == sorted(
        outcome.features(TYPES[0])
    )


def test_an_old_h5_file_reads_as_its_folder_does(select, counts):
    write_tenx("run/hg19", counts, is_old=True)
    with h5py.File("run.h5", "w") as file:
        for genome, columns in ("a", range(9)), ("b", range(9, 14)):
            for name in "data", "indices", "indptr":
                file[f"{genome}/{name}"] = getattr(sp.csr_array(counts[:, columns]), name)
            file[f"{genome}/genes"] = [b"ID%d" % j for j in columns]
            file[f"{genome}/gene_names"] = [b"G%d" % j for j in columns]
            file[f"{genome}/barcodes"] = [b"s%02d" % i for i in range(30)]
    outcome = select("run.h5 -d 3 --reduced small")
    assert outcome.rows == select("run -d 3").rows
    assert set(select("small/run.h5 -d 3").features(TYPES[0])) == set(outcome.features(TYPES[0]))


def test_a_tenx_matrix_without_its_names_is_not_read_the_wrong_way_round(select, counts):
    write_tenx("run", counts)
    Path("run/features.tsv").unlink()
    assert "features.tsv or genes.tsv is not beside it" in select("run/matrix.mtx -d 3").error
    assert int(select("run/matrix.mtx -d 1.0 --features-in-rows").rows[-1]["rank"]) == 14
    Path("run/features.tsv").write_text("a\nb\n")
    assert "14 x 30, but features.tsv lists 2" in select("run -d 3").error


FORMATS = {
    "h5ad": (lambda f, p: anndata.AnnData(f).write_h5ad(p), lambda p: anndata.read_h5ad(p).to_df()),
    "zarr": (lambda f, p: anndata.AnnData(f).write_zarr(p), lambda p: anndata.read_zarr(p).to_df()),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "xlsx": (pd.DataFrame.to_excel, lambda p: pd.read_excel(p, index_col=0)),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("is_large", [False, True])
def test_a_format_reads_as_csv_does_and_is_written_again(
    select, frames, monkeypatch, suffix, is_large
):
    if is_large:
        monkeypatch.setattr("cdmafs.io._anndata._MOST_LOADED_BYTES", 0)
    (write, read), frame = FORMATS[suffix], frames["rna"][::-1]
    write(frame, f"rna.{suffix}")
    for _ in "twice", "over the first":
        outcome = select(f"rna.{suffix} protein.csv -d 3 --reduced small")
    assert outcome.rows == select("rna.csv protein.csv -d 3").rows
    assert read(f"small/rna.{suffix}").equals(frame[sorted(outcome.features("rna"))])
    assert "is an input" in select(f"rna.{suffix} -d 3 --reduced .").error


@pytest.mark.parametrize("is_large", [False, True])
def test_a_layer_and_modalities_are_read_from_a_store(select, frames, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr("cdmafs.io._anndata._MOST_LOADED_BYTES", 0)
    parts = {
        k: anndata.AnnData(0 * f, layers={"counts": sp.csr_matrix(f)}) for k, f in frames.items()
    }
    mudata.MuData(parts).write_zarr("set.zarr")
    outcome = select("set.zarr -d 3 --layer counts --reduced small")
    assert outcome.rows == select("rna.csv protein.csv -d 3").rows
    assert mudata.read_zarr("small/set.zarr")["rna"].layers["counts"].shape == (30, 3)
    assert "no layer 'raw', only ['counts']" in select("set.zarr -d 3 --layer raw").error
    assert "--layer applies to" in select("rna.csv -d 3 --layer counts").error


def test_a_bare_zarr_array_is_a_view(select, views):
    zarr.save_array("a.zarr", views[0])
    np.save("a.npy", views[0])
    assert select("a.zarr -d 3 --reduced small").rows == select("a.npy -d 3").rows
    assert zarr.open("small/a.zarr").shape == (30, 3)


def test_parquet_finds_its_ids_in_a_column(select, frames):
    frames["rna"][::-1].assign(note="x").reset_index().to_parquet("rna.parquet")
    outcome = select("rna.parquet protein.csv -d 3")
    assert outcome.rows == select("rna.csv protein.csv -d 3").rows
    assert "('note') is not numeric" in outcome.err


def test_each_sheet_with_a_table_is_a_view(select, frames):
    with pd.ExcelWriter("study.xlsx") as book:
        pd.DataFrame({"Read me": ["Measured in", 2021, "by us"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        frames["rna"].to_excel(book, sheet_name="rna", startrow=3, startcol=2)
        frames["protein"][::-1].to_excel(book, sheet_name="protein")
        frames["rna"].to_excel(book, sheet_name="old")
        book.sheets["old"].sheet_state = "hidden"
    outcome = select("study.xlsx -d 3 --reduced small")
    assert outcome.rows == select("rna.csv protein.csv -d 3").rows
    assert "'Notes' holds no table" in outcome.err
    assert "'old' is hidden" in outcome.err
    assert list(pd.read_excel("small/study.xlsx", sheet_name=None)) == ["rna", "protein"]
    assert len(select("study.xlsx -d 3 --views old").features("old")) == 3


@pytest.mark.parametrize(
    "content",
    [np.random.default_rng(0).bytes(999), pickle.dumps(np.eye(9)), b"\xd0\xcf\x11\xe0" + bytes(99)],
    ids=["random", "pickle", "xls"],
)
def test_an_unknown_binary_file_is_called_one(select, content):
    Path("data.bin").write_bytes(content)
    assert "this is a binary file" in select("data.bin -d 1").error


def test_a_very_wide_sparse_file_is_within_the_size_limit(select, counts):
    narrow = sp.csr_array(counts)
    wide = sp.csr_array((narrow.data, narrow.indices * 300_000, narrow.indptr), (30, 4_500_000))
    sp.save_npz("wide.npz", wide)
    assert all(int(name) % 300_000 == 0 for name in select("wide.npz -d 3").features("wide"))


@pytest.mark.parametrize(
    "name", ["tenx_v1", "tenx_v3", "tenx_v3.h5", "bmmc_rna.h5ad", "bmmc_adt.h5ad"]
)
def test_published_single_cell_files_select_by_name(select, data_dir, name):
    rows = select("-d 5 --reduced small", data_dir / "single_cell" / name).rows
    assert len(rows) == 5
    assert not any(row["feature"].isdecimal() for row in rows)


def test_a_published_tenx_folder_and_its_h5_file_agree(select, data_dir):
    shutil.copy(data_dir / "single_cell" / "tenx_v3.h5", "run.h5")
    assert select("run.h5 -d 20").out == select("-d 20", data_dir / "single_cell" / "tenx_v3").out


def test_a_matrix_of_any_name_takes_the_lists_beside_it_if_they_fit(select, counts):
    write_tenx("run", counts)
    expected = select("run -d 3").rows
    Path("run/matrix.mtx").rename("run/counts.mtx")
    scipy.io.mmwrite("run/other.mtx", counts[:, :5])
    assert select("run/counts.mtx -d 3").rows == expected
    assert len(select("run/other.mtx -d 3").features("other")) == 3


@pytest.mark.parametrize("is_large", [False, True])
def test_reduced_files_keep_their_annotations(select, frames, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr("cdmafs.io._anndata._MOST_LOADED_BYTES", 0)
    data = mudata.MuData({name: anndata.AnnData(frame) for name, frame in frames.items()})
    for part in data, data["rna"]:
        part.obs["donor"], part.uns["note"] = pd.array(list(map(str, range(30))), "string"), "kept"
        part.obsm["X_umap"] = np.ones((30, 2))
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5mu("set.h5mu")
    assert select("set.h5mu -d 3 --reduced small").status == 0
    reduced = mudata.read_h5mu("small/set.h5mu")
    for part in reduced, reduced["rna"]:
        assert (part.obs["donor"].iloc[7], part.uns["note"], part.obsm["X_umap"].sum()) == (
            "7",
            "kept",
            60,
        )


@pytest.mark.parametrize(
    "words",
    [
        "data/run --reduced data",
        "data/run --reduced data/run",
        "data --reduced data/new",
        "data/run/run.mtx --reduced data",
    ],
)
def test_reduced_copies_stay_out_of_a_tenx_input(select, counts, words):
    write_tenx("data/run", counts, is_old=True)
    Path("data/run/matrix.mtx").rename("data/run/run.mtx")
    Path("data/run/barcodes.tsv.gz").rename("data/run/barcodes.tsv")
    assert re.search("not be overwritten|outside the input", select(f"{words} -d 3").error)
    assert len(list(Path("data").rglob("*"))) == 4


@pytest.mark.parametrize("flag", ["--views", "--mask"])
def test_an_option_that_no_input_uses_gets_a_warning(select, frames, flag):
    outcome = select(f"rna.csv -d 3 {flag} x")
    assert outcome.rows
    assert f"{flag} is ignored" in outcome.err


@pytest.mark.filterwarnings("ignore:.*(unique|duplicated|intersecting)")
@pytest.mark.parametrize(("words", "is_large"), [("", False), ("--views b", False), ("", True)])
def test_reduced_mudata_keeps_global_annotations_by_position(
    select, frames, monkeypatch, words, is_large
):
    if is_large:
        monkeypatch.setattr("cdmafs.io._anndata._MOST_LOADED_BYTES", 0)
    parts = {"a": anndata.AnnData(frames["rna"]), "b": anndata.AnnData(frames["protein"][:4:-1])}
    for first, part in zip((0, 8), parts.values(), strict=True):
        part.var_names, part.var["own"] = ["same"] * part.n_vars, first + np.arange(part.n_vars)
    data = mudata.MuData(parts)
    data.var["place"], data.varm["loadings"] = np.arange(14), np.arange(14)[:, None]
    data.obsm["X_umap"] = np.array([[int(name[1:])] for name in data.obs_names])
    data.write_h5mu("set.h5mu")
    assert select(f"set.h5mu -d 3 --reduced small {words}").status == 0
    reduced = mudata.read_h5mu("small/set.h5mu")
    kept = [place for part in reduced.mod.values() for place in part.var["own"]]
    assert reduced.var["place"].tolist() == reduced.varm["loadings"].ravel().tolist() == kept
    assert [f"s{i:02}" for i in reduced.obsm["X_umap"].ravel()] == list(reduced.obs_names)


def test_raw_is_read_for_the_features_in_var(select, frames):
    data = anndata.AnnData(frames["rna"])
    data.write_h5ad("plain.h5ad")
    data.raw = data.copy()
    data.X = 0 * data.X
    data[:, 2:].copy().write_h5ad("rna.h5ad")
    frames["rna"].iloc[:, 2:].to_csv("rna.csv")
    assert select("rna.h5ad -d 3 --use-raw").rows == select("rna.csv -d 3").rows
    assert "there is no raw" in select("plain.h5ad -d 3 --use-raw").error
    assert "--use-raw applies to" in select("rna.csv -d 3 --use-raw").error


def test_a_list_may_use_the_symbols_beside_ensembl_ids(select, frames):
    data = anndata.AnnData(frames["rna"])
    data.var["feature_name"] = pd.Categorical(list("ABCDEFGH"))
    data.write_h5ad("rna.h5ad")
    Path("list.txt").write_text("H\n")
    assert select("rna.h5ad -d 1 --include list.txt").features("rna") == ["r7"]
    Path("list.txt").write_text("H\nY\nZ\n")
    assert "no feature 'Y', nor 'Z'" in select("rna.h5ad -d 1 --include list.txt").error


def test_the_cells_of_a_lone_file_may_share_names(select, frames):
    obs = pd.DataFrame({"site": list("ab") * 15}, ["cell"] * 30)
    anndata.AnnData(frames["rna"].to_numpy(), obs).write_h5ad("a.h5ad")
    assert "'a' (15), 'b' (15)" in select("a.h5ad -d 2 --batches site").err
