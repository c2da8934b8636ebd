"""Data to try cdmafs on: simulated cells, and two public studies that are downloaded."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import Bunch

from cdmafs._core.exceptions import import_extra
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._input.keywords import check_count
from cdmafs.io._reading import reading

__all__ = ["fetch_bone_marrow", "fetch_tumours", "make_cells"]

_SHARES = {"A": 0.4, "B": 0.28, "C": 0.18, "D": 0.11, "rare 1": 0.02, "rare 2": 0.01}
_GENE_MARKERS = 20, 20, 20, 20, 6, 6
_N_PROTEINS, _PROTEIN_MARKERS = 20, (2, 2, 2, 2, 1, 1)
_LEAST_CELLS, _CELLS_PER_DRAW = 100, 1000
# The shape of the gamma noise on each rate, which makes the counts negative binomial.
_GAMMA_SHAPE = 4
_HOST = "https://raw.githubusercontent.com"
_MARROW = (
    "openproblems-bio/neurips2021_multimodal_viash/257fabda51c9e699f6de11f369f18b12368f9c64/"
    "resources_test/common/openproblems_bmmc_cite_starter/"
    "openproblems_bmmc_cite_starter.output_{}.h5ad"
)
# By its place in the cache: each file's address, at a fixed commit, and its SHA-256.
_FILES: dict[str, tuple[str, str | None]] = {
    "single_cell/bmmc_rna.h5ad": (
        _MARROW.format("rna"),
        "e111b6ad48f7236b9291dab56d0aa2ebcc1a5f8d1d402fa232d9bfe3d1af6f61",
    ),
    "single_cell/bmmc_adt.h5ad": (
        _MARROW.format("mod2"),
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


def make_cells(n_cells: int = 2000, n_genes: int = 1000, *, random_state: Any = 0) -> Bunch:
    """Simulate the RNA and protein counts of four common cell types and two rare ones.

    The rare types have 2% and 1% of the cells. Each type raises its own marker genes and proteins,
    all other features are noise, and the cells differ in depth.

    Parameters
    ----------
    n_cells : int, default=2000
        At least 100.
    n_genes : int, default=1000
        At least 92, which is the number of marker genes. There are 20 proteins.
    random_state : int, NumPy generator or None, default=0
        The seed.

    Returns
    -------
    data : Bunch
        ``views`` maps "rna" to sparse counts and "protein" to dense ones. ``labels`` holds each
        cell's type. ``markers`` gives, for each view, the type that each feature marks, or "".

    Examples
    --------
    >>> from cdmafs.datasets import make_cells
    >>> data = make_cells()
    >>> data.views["rna"].shape, int((data.labels == "rare 2").sum())
    ((2000, 1000), 20)
    """
    n_cells = check_count("n_cells", n_cells, _LEAST_CELLS)
    n_genes = check_count("n_genes", n_genes, sum(_GENE_MARKERS))
    rng, names = np.random.default_rng(random_state), np.array([*_SHARES, ""])
    ends = np.rint(np.cumsum([0, *_SHARES.values()]) * n_cells).astype(int)
    types = rng.permutation(np.repeat(np.arange(len(_SHARES)), np.diff(ends)))
    genes = _place(_GENE_MARKERS, n_genes, rng)
    proteins = _place(_PROTEIN_MARKERS, _N_PROTEINS, rng)
    levels = np.where(genes < 0, rng.lognormal(-1.5, 1.2, n_genes), rng.uniform(0.1, 0.4, n_genes))
    views = {
        "rna": _draw(levels, genes, 20, types, rng),
        "protein": _draw(rng.lognormal(3, 0.5, _N_PROTEINS), proteins, 8, types, rng).toarray(),
    }
    markers = {"rna": names[genes], "protein": names[proteins]}
    return Bunch(views=views, labels=names[types], markers=markers)


def _place(counts: tuple[int, ...], width: int, rng: np.random.Generator) -> Indices:
    """Return the type that each feature marks, or -1."""
    return rng.permutation(np.repeat([*range(len(counts)), -1], [*counts, width - sum(counts)]))


def _draw(
    levels: Floats, marked: Indices, fold: float, types: Indices, rng: np.random.Generator
) -> Sparse:
    """Draw counts in which each marker is `fold` times as high in its type."""
    parts = []
    for own in np.split(types, range(_CELLS_PER_DRAW, len(types), _CELLS_PER_DRAW)):
        depths = rng.lognormal(0, 0.3, (len(own), 1))
        rates = depths * levels * np.where(own[:, None] == marked, fold, 1)
        counts = rng.poisson(rng.gamma(_GAMMA_SHAPE, rates / _GAMMA_SHAPE))
        parts.append(sparse.csr_array(counts.astype(np.int32)))
    return sparse.vstack(parts, format="csr")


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
        views[view] = anndata.read_h5ad(_fetch(f"single_cell/bmmc_{stem}.h5ad"))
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
    own, name = os.environ.get("CDMAFS_DATA"), "tables/breast.TCGA.rda"
    if own and (folder := Path(own, "tables", "breast_tcga")).is_dir():
        views = {view: pd.read_csv(folder / f"{view}.csv", index_col=0) for view in _TUMOUR_VIEWS}
        return _tumours(folder, views, pd.read_csv(folder / "subtype.csv", index_col=0)["subtype"])
    rdata = import_extra("rdata", "fetch_tumours")
    is_users, path = own and Path(own, name).is_file(), _fetch(name)
    try:
        with reading(path, "the R file of the tumours"):
            parts = rdata.read_rda(path, default_encoding="ascii")["breast.TCGA"]["data.train"]
            views = {view: _as_frame(parts[view]) for view in _TUMOUR_VIEWS}
            labels = pd.Series(map(str, parts["subtype"]), views["mrna"].index, name="subtype")
        return _tumours(path, views, labels)
    except ValueError:
        if not is_users:  # so that the next call downloads it anew
            path.unlink()
        raise


def _tumours(path: Path, views: dict[str, pd.DataFrame], labels: pd.Series) -> Bunch:
    _check(path, b"".join(v.to_numpy("<f4").tobytes() for v in views.values()), _TUMOUR_VALUES)
    return Bunch(views=views, labels=labels)


def _as_frame(matrix: Any) -> pd.DataFrame:
    frame = matrix.to_pandas().rename(index=str, columns=str)
    return frame.rename_axis(index="sample", columns=None)


def _check(path: Path, content: bytes, checksum: str | None) -> None:
    if checksum and hashlib.sha256(content).hexdigest() != checksum:
        raise ValueError(
            f"{path} fails its checksum, so it is not the published data. Move it away, and the "
            "next call downloads that."
        )


def _fetch(name: str) -> Path:
    """Return a checked file, downloaded if need be. One in the user's folder is never replaced."""
    own, (address, checksum) = os.environ.get("CDMAFS_DATA"), _FILES[name]
    if own and (path := Path(own, name)).is_file():
        _check(path, path.read_bytes(), checksum)
        return path
    pooch = import_extra("pooch", "Downloading data")
    target = Path(own or pooch.os_cache("cdmafs"), name)
    try:
        return Path(pooch.retrieve(f"{_HOST}/{address}", checksum, target.name, target.parent))
    except (OSError, ValueError) as error:  # the latter for a wrong checksum
        raise OSError(
            f"{_HOST}/{address} could not be fetched ({error}). Without a network, save it as "
            f"{target}. cdmafs.datasets.make_cells needs no download."
        ) from error
