"""Public studies, downloaded from their creators' repositories."""

import hashlib
import os
from pathlib import Path
from typing import Any

from sklearn.utils import Bunch

from cdmafs._core.extras import import_extra
from cdmafs.io._guards import FileError, reading

_HOST = "https://raw.githubusercontent.com"
_MARROW = (
    "openproblems-bio/neurips2021_multimodal_viash/{}/resources_test/common/"
    "openproblems_bmmc_cite_starter/openproblems_bmmc_cite_starter.output_{}.h5ad"
)
# By its place in the cache: each file's address, at a fixed commit, and its SHA-256.
_FILES: dict[str, tuple[str, str | None]] = {
    "single_cell/bmmc_rna.h5ad": (
        _MARROW.format("3e32b30dbec00f948c68d3a524dc79180e9c3276", "rna"),
        "e111b6ad48f7236b9291dab56d0aa2ebcc1a5f8d1d402fa232d9bfe3d1af6f61",
    ),
    "single_cell/bmmc_adt.h5ad": (
        _MARROW.format("abffffe8b9fde645d90130ad8a293e763622b267", "mod2"),
        "ad4df05778c27c930bdb9764452af0fa381cbd9b3fb8de669420148f20fb1fed",
    ),
    "tables/breast.TCGA.rda": (
        "mixOmicsTeam/mixOmics/6e148b5912fe8f4da73e8cc0413c0c3e9638589f/data/breast.TCGA.rda",
        None,  # its values are checked instead
    ),
}
_TUMOUR_VIEWS = "mrna", "mirna", "protein"
# The SHA-256 of those three tables, row by row, in little-endian float32.
_TUMOUR_VALUES = "ecbc6934cc5805ad520b5086bc355944f0f62afe584d64b8fc870cd96b46ed7a"


def fetch_bone_marrow() -> Bunch:
    """Return the CITE-seq counts of 600 human bone marrow cells: 1,000 genes and 134 proteins.

    The cells and their types are from Luecken and colleagues (2021), who published this sample with
    the NeurIPS multimodal single-cell competition. It needs the ``datasets`` extra. The 2 MB are
    downloaded once, into the folder that ``CDMAFS_DATA`` names or else into the user's cache.

    Returns
    -------
    data : Bunch
        ``views`` maps "rna" and "protein" to AnnData objects with counts in ``X``. ``labels`` and
        ``batches`` are the columns "cell_type" and "batch" of their ``obs``.
    """
    anndata, views = import_extra("anndata", "fetch_bone_marrow", "datasets"), {}
    for view, stem in ("rna", "rna"), ("protein", "adt"):
        with reading(path := _fetch(f"single_cell/bmmc_{stem}.h5ad"), "an AnnData file"):
            views[view] = anndata.read_h5ad(path)
            views[view].X = views[view].layers.pop("counts")
    obs = views["rna"].obs
    return Bunch(views=views, labels=obs["cell_type"].copy(), batches=obs["batch"].copy())


def fetch_tumours() -> Bunch:
    """Return 200 mRNAs, 184 microRNAs and 142 proteins of 150 breast tumours.

    The tumours and their subtypes are from The Cancer Genome Atlas Network (2012), in the training
    subset that the mixOmics team ships as ``breast.TCGA``. It needs the ``datasets`` extra, and is
    kept where `fetch_bone_marrow` keeps its files.

    Returns
    -------
    data : Bunch
        ``views`` maps "mrna", "mirna" and "protein" to data frames, and ``labels`` is a Series of
        the subtypes.
    """
    pandas = import_extra("pandas", "fetch_tumours", "datasets")
    if (own := _own_folder()) and (folder := own / "tables" / "breast_tcga").is_dir():
        tables = {
            name: pandas.read_csv(folder / f"{name}.csv", index_col=0)
            for name in (*_TUMOUR_VIEWS, "subtype")
        }
        return Bunch(labels=tables.pop("subtype")["subtype"], views=tables)
    name = "tables/breast.TCGA.rda"
    is_users, path = own and (own / name).is_file(), _fetch(name)
    try:
        return _read_tumours(path, pandas)
    except ValueError:
        if not is_users:  # so that the next call downloads it anew
            path.unlink()
        raise


def _read_tumours(path: Path, pandas: Any) -> Bunch:
    rdata = import_extra("rdata", "fetch_tumours")
    with reading(path, "the R file of the tumours"):
        parts = rdata.read_rda(path, default_encoding="ascii")["breast.TCGA"]["data.train"]
        views = {name: _as_frame(parts[name]) for name in _TUMOUR_VIEWS}
        values = b"".join(view.to_numpy("<f4").tobytes() for view in views.values())
        if hashlib.sha256(values).hexdigest() != _TUMOUR_VALUES:
            raise FileError("the values fail their checksum.")
        subtypes = pandas.Series(map(str, parts["subtype"]), views["mrna"].index, name="subtype")
    return Bunch(views=views, labels=subtypes)


def _as_frame(matrix: Any) -> Any:
    frame = matrix.to_pandas().rename(index=str, columns=str)
    return frame.rename_axis(index="sample", columns=None)


def _own_folder() -> Path | None:
    return Path(name) if (name := os.environ.get("CDMAFS_DATA")) else None


def _fetch(name: str) -> Path:
    """Return a file, downloaded if need be. One in the user's own folder is never replaced."""
    if (own := _own_folder()) and (own / name).is_file():
        return own / name
    pooch, (address, checksum) = import_extra("pooch", "Downloading data"), _FILES[name]
    target = (own or Path(pooch.os_cache("cdmafs"))) / name
    try:
        return Path(pooch.retrieve(f"{_HOST}/{address}", checksum, target.name, target.parent))
    except (OSError, ValueError) as error:  # the latter for a wrong checksum
        raise OSError(
            f"{_HOST}/{address} could not be fetched ({error}). Without a network, save it as "
            f"{target}. cdmafs.datasets.make_cells needs no download."
        ) from error
