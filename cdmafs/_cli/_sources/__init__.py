"""The kinds of input file: how each is read, and written again with fewer features."""

import argparse
import os
from pathlib import Path

from cdmafs._cli._sources import arrays, single_cell, tables
from cdmafs._cli._sources.source import Source
from cdmafs._core.exceptions import warn
from cdmafs.io._anndata import hdf5_kind, is_zarr
from cdmafs.io._matrix_market import is_from_cell_ranger
from cdmafs.io._tenx import find_companions, find_matrix

__all__ = ["Source", "read_sources"]

_HOLD_ALL_VIEWS = (".mat", ".h5mu")
_READERS = {
    ".h5": single_cell.tenx_h5,
    ".h5ad": single_cell.annotated,
    ".h5mu": single_cell.annotated,
    ".mat": arrays.matlab,
    ".mtx": arrays.array,
    ".npy": arrays.array,
    ".npz": arrays.array,
    ".parquet": tables.parquet,
    ".xlsx": tables.workbook,
    ".zarr": single_cell.annotated,
    "10x": single_cell.tenx_files,
}
_SYNONYMS = {".hdf5": ".h5", ".pq": ".parquet", ".xlsm": ".xlsx"}


def read_sources(arguments: argparse.Namespace) -> dict[str, Source]:
    """Read every file, and return them under distinct short names."""
    paths: list[Path] = arguments.files
    kinds = [_kind(path, arguments) for path in paths]
    for i, (path, kind) in enumerate(zip(paths, kinds, strict=True)):
        if len(paths) > 1 and kind in _HOLD_ALL_VIEWS:
            raise ValueError(f"{path}: this file holds all the views, so it must be the only one.")
        if any(path.samefile(other) for other in paths[:i]):
            raise ValueError(f"{path}: the file is given twice.")
    sources = {
        name: _READERS.get(kind, tables.text)(path, kind, arguments)
        for name, path, kind in zip(_short_names(paths), paths, kinds, strict=True)
    }
    if arguments.layer and not any(source.read_column for source in sources.values()):
        raise ValueError("--layer applies to .h5ad, .h5mu and zarr inputs, and there is none.")
    if arguments.views and ".npz" not in kinds and all("" in one.views for one in sources.values()):
        warn("--views is ignored, since no input has named views to choose from.")
    if arguments.mask and ".mat" not in kinds:
        warn("--mask is ignored, since it applies only to a .mat file.")
    return sources


def _kind(path: Path, arguments: argparse.Namespace) -> str:
    """Return the suffix that stands for a file's format."""
    if path.is_dir():
        if is_zarr(path):
            return ".zarr"
        if find_matrix(path) is None:
            raise ValueError(f"{path}: this folder is no zarr store, and holds no 10x matrix.mtx.")
        return "10x"
    suffix = _unzipped(path).suffix.lower()
    suffix = _SYNONYMS.get(suffix, suffix)
    if suffix == ".mtx" and arguments.features_in_rows is None:
        return "10x" if any(find_companions(path)) or is_from_cell_ranger(path) else suffix
    return hdf5_kind(path) if suffix == ".h5" else suffix


def _unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _short_names(paths: list[Path]) -> list[str]:
    """Return the files' stems, with their folders or positions if that tells them apart."""
    # Bytes that the locale cannot decode would make the output invalid UTF-8.
    paths = [
        Path(os.fsencode(os.path.normpath(path.absolute())).decode(errors="replace"))
        for path in paths
    ]
    stems = [_unzipped(path).stem for path in paths]
    with_folders = [f"{path.parent.name}_{stem}" for path, stem in zip(paths, stems, strict=True)]
    for names in (stems, with_folders):
        if len(set(map(str.casefold, names))) == len(names):
            return names
    return [f"{stem}_{position}" for position, stem in enumerate(stems, start=1)]
