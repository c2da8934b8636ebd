"""Cell Ranger's output, AnnData and MuData."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cdmafs._cli._sources.source import Source, Writer
from cdmafs._core.extras import import_extra
from cdmafs._core.types import Indices
from cdmafs._input.containers import is_mudata
from cdmafs._input.matrices import is_anndata
from cdmafs._input.obs import read_obs
from cdmafs._input.reduced import mudata_of, reduce_table, without_deprecations
from cdmafs.io import _tenx
from cdmafs.io._anndata import read_stored, view_of, with_columns
from cdmafs.io._view import StoredView, choose_views

_TENX_FILES = ("/matrix.mtx.gz", "/features.tsv.gz", "/barcodes.tsv.gz")


def tenx_files(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read a 10x folder, or the one that a matrix lies in. It is written as a folder."""
    matrix = (_tenx.find_matrix(path) if path.is_dir() else None) or path
    companions = _tenx.find_companions(matrix)
    counts = _tenx.read_tenx_files(matrix, *companions)
    views, write = _by_type(path, counts, _tenx.write_tenx_file, arguments)
    return Source(
        path, views, dict.fromkeys(_TENX_FILES, write), (matrix, *filter(None, companions))
    )


def tenx_h5(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read a 10x HDF5 file."""
    views, write = _by_type(path, _tenx.read_tenx_h5(path), _tenx.write_tenx_h5, arguments)
    return Source(path, views, {kind: write})


def annotated(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read an .h5ad or .h5mu file, or a zarr store."""
    data = read_stored(path, needs_modalities=kind == ".h5mu")
    if not (is_mudata(data) or is_anndata(data)):
        return _zarr_array(path, data, arguments)
    with _about(path):
        if arguments.features_in_rows and len(arguments.files) == 1:
            raise ValueError("--features-in-rows does not apply, since AnnData has one layout.")
        parts = (
            choose_views(data.mod, arguments.views, "modality") if is_mudata(data) else {"": data}
        )
        views = {key: view_of(one, key or path.name, arguments.layer) for key, one in parts.items()}

    def write(target: Path, columns: list[Indices]) -> None:
        settings = import_extra("anndata", "Writing AnnData").settings
        with without_deprecations(), settings.override(allow_write_nullable_strings=True):
            kept = dict(zip(parts, map(with_columns, parts.values(), columns), strict=True))
            places = dict(zip(parts, columns, strict=True))
            reduced = mudata_of(kept, data, places) if is_mudata(data) else kept[""]
            getattr(reduced, f"write_{kind[1:]}")(target)

    def read_column(key: str, flag: str) -> Any:
        with _about(path):
            column, (first, *others) = read_obs(data, parts, key, flag)[key], parts.values()
        if others:
            return column
        return column.set_axis(first.obs_names) if first.obs_names.is_unique else column.array

    return Source(path, views, {kind: write}, read_column=read_column)


def _zarr_array(path: Path, stored: Any, arguments: argparse.Namespace) -> Source:
    values = np.asarray(stored).T if arguments.features_in_rows else stored

    def write(target: Path, columns: list[Indices]) -> None:
        kept = reduce_table(values, columns[0])
        kept = kept.T if arguments.features_in_rows else kept
        import_extra("zarr", "Writing a zarr store").save_array(target, kept)

    return Source(path, {"": StoredView(values)}, {".zarr": write})


def _by_type(
    path: Path,
    counts: _tenx.Counts,
    save: Callable[[Path, _tenx.Counts], None],
    arguments: argparse.Namespace,
) -> tuple[dict[str, StoredView], Writer]:
    with _about(path):
        by_type = choose_views(counts.columns_by_type(), arguments.views, "feature type")

    def write(target: Path, columns: list[Indices]) -> None:
        pairs = zip(by_type.values(), columns, strict=True)
        save(target, counts.take(sorted(own[j] for own, kept in pairs for j in kept)))

    return {name: counts.take(own).as_view() for name, own in by_type.items()}, write


@contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
