"""The kinds of input file: how each is read, and written again with fewer features."""

import argparse
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cdmafs._cli._orientation import by_other_files, is_tall, is_turned_by_symbols
from cdmafs._cli._sources import arrays, single_cell, tables, tenx
from cdmafs._cli._sources.source import Source
from cdmafs._core.exceptions import warn
from cdmafs.io._anndata import hdf5_kind, is_zarr
from cdmafs.io._matrix_market import read_header
from cdmafs.io._tenx import find_companions, find_matrix
from cdmafs.io._view import StoredView

__all__ = ["Source", "read_sources"]

_HOLD_ALL_VIEWS = (".mat", ".h5mu")
_READERS = {
    ".h5": tenx.tenx_h5,
    ".h5ad": single_cell.annotated,
    ".h5mu": single_cell.annotated,
    ".mat": arrays.matlab,
    ".mtx": arrays.array,
    ".npy": arrays.array,
    ".npz": arrays.array,
    ".parquet": tables.parquet,
    ".xlsx": tables.workbook,
    ".zarr": single_cell.annotated,
    "10x": tenx.tenx_files,
}
_SYNONYMS = {".hdf5": ".h5", ".pq": ".parquet", ".xlsm": ".xlsx"}


def read_sources(arguments: argparse.Namespace, listed: Sequence[set[str]]) -> dict[str, Source]:
    """Read every file, and return them under distinct short names.

    `listed` holds the columns of the files about the samples that could be their IDs.
    """
    paths: list[Path] = arguments.files
    per_file = _per_file(arguments)
    kinds = list(map(_kind, paths, per_file))
    for i, (path, kind) in enumerate(zip(paths, kinds, strict=True)):
        if len(paths) > 1 and kind in _HOLD_ALL_VIEWS:
            raise ValueError(f"{path}: this file holds all the views, so it must be the only one.")
        if any(path.samefile(other) for other in paths[:i]):
            raise ValueError(f"{path}: the file is given twice.")
    read = list(map(_read, paths, kinds, per_file))
    # Tables in doubt go first, so that they follow the others and not the reverse.
    for i in sorted(range(len(read)), key=lambda i: _sureness(read[i])):
        if per_file[i].features_in_rows is None:
            others = [view for one in read[:i] + read[i + 1 :] for view in one.views.values()]
            read[i] = _oriented(read[i], kinds[i], per_file[i], others, listed)
    for note in (note for source in read for note in source.notes):
        warn(note)
    sources = dict(zip(_short_names(paths), read, strict=True))
    if arguments.layer and not any(source.read_column for source in sources.values()):
        raise ValueError("--layer applies to .h5ad, .h5mu and zarr inputs, and there is none.")
    if arguments.views and ".npz" not in kinds and all("" in one.views for one in sources.values()):
        warn("--views is ignored, since no input has named views to choose from.")
    if arguments.mask and ".mat" not in kinds:
        warn("--mask is ignored, since it applies only to a .mat file.")
    return sources


def _per_file(arguments: argparse.Namespace) -> list[argparse.Namespace]:
    """Return the arguments as they apply to each file."""
    count, given = len(arguments.files), {}
    for flag in ("rows", "impute"):
        values = getattr(arguments, flag) or [None]
        if len(values) not in (1, count):
            raise ValueError(f"--{flag} has {len(values)} entries, but there are {count} files.")
        given[flag] = values * (count // len(values))
    return [
        argparse.Namespace(
            **vars(arguments)
            | {
                "impute": impute,
                "features_in_rows": arguments.features_in_rows if rows is None else rows,
                "sample_columns": None if rows is False else arguments.sample_columns,
            }
        )
        for rows, impute in zip(*given.values(), strict=True)
    ]


def _read(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read a file. Its warnings are held back, since it may be read again the other way."""
    with warnings.catch_warnings(record=True) as caught:
        source = _READERS.get(kind, tables.text)(path, kind, arguments)
    return replace(source, impute=arguments.impute, notes=tuple(str(w.message) for w in caught))


def _sureness(source: Source) -> int:
    return min((None, True, False).index(view.features_in_rows) for view in source.views.values())


def _oriented(
    source: Source,
    kind: str,
    arguments: argparse.Namespace,
    others: list[StoredView],
    listed: Sequence[set[str]],
) -> Source:
    """Return a table as it lies by the other files or, if there are none, by its shape."""
    if _READERS.get(kind, tables.text) not in (tables.text, tables.workbook, tables.parquet):
        return source
    views = source.views.values()
    by_shape = not (others or listed) and all(map(is_tall, views))
    in_rows, *rivals = {by_shape or by_other_files(view, others, listed) for view in views}
    if rivals or arguments.sample_columns:
        return source
    if in_rows is None:
        return _in_doubt(source, "their names") if any(map(is_turned_by_symbols, views)) else source
    if all(bool(view.features_in_rows) == in_rows for view in views):
        settled = {name: replace(v, features_in_rows=in_rows) for name, v in source.views.items()}
        return replace(source, views=settled)
    if not source.path.is_file():  # a pipe can be read only once
        return source
    changed = argparse.Namespace(**vars(arguments) | {"features_in_rows": in_rows})
    source = _read(source.path, kind, changed)
    return _in_doubt(source, "its corner cell and its shape") if by_shape else source


def _in_doubt(source: Source, sign: str) -> Source:
    doubt = (
        f"{source.path}: its rows are read as features, by {sign}. If they are samples, pass "
        "--rows samples; --features-in-rows confirms them."
    )
    return replace(source, notes=(*source.notes, doubt))


def _kind(path: Path, arguments: argparse.Namespace) -> str:
    """Return the suffix that stands for a file's format."""
    if path.is_dir():
        if is_zarr(path):
            return ".zarr"
        if any(path.rglob("*.parquet")) and find_matrix(path) is None:
            raise ValueError(
                f"{path}: this is a folder of Parquet files. Save it as one, such as by "
                "pandas.read_parquet(folder).to_parquet(file)."
            )
        if find_matrix(path) is None:
            raise ValueError(f"{path}: this folder is no zarr store, and holds no 10x matrix.mtx.")
        return "10x"
    suffix = _unzipped(path).suffix.lower()
    suffix = _SYNONYMS.get(suffix, suffix)
    if suffix in _READERS and suffix != ".mtx" and _unzipped(path) != path:
        raise ValueError(f"{path}: a {suffix} file cannot be read while gzipped. Unpack it.")
    if suffix == ".mtx" and arguments.features_in_rows is None:
        return "10x" if any(find_companions(path)) or read_header(path)[1] else suffix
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
