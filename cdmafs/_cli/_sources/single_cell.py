"""AnnData, MuData and zarr arrays."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from cdmafs._cli._sources.source import Source, about
from cdmafs._core.extras import import_extra
from cdmafs._core.types import Indices
from cdmafs._input.containers import is_mudata, take_columns
from cdmafs._input.matrices import is_anndata, is_dask, loaded
from cdmafs._input.obs import read_obs
from cdmafs._input.reduced import mudata_of, reduce_table
from cdmafs.io._anndata import ANNOTATIONS, read_stored, view_of
from cdmafs.io._view import StoredView, choose_views


def annotated(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read an .h5ad or .h5mu file, or a zarr store."""
    data = read_stored(path, needs_modalities=kind == ".h5mu")
    if not (is_mudata(data) or is_anndata(data)):
        return _zarr_array(path, data, arguments)
    with about(path):
        if arguments.features_in_rows and len(arguments.files) == 1:
            raise ValueError("--features-in-rows does not apply, since AnnData has one layout.")
        parts = (
            choose_views(data.mod, arguments.views, "modality") if is_mudata(data) else {"": data}
        )
        views = {key: view_of(one, key or path.name, arguments.layer) for key, one in parts.items()}

    def write(target: Path, columns: list[Indices]) -> None:
        settings = import_extra("anndata", "Writing AnnData").settings
        with settings.override(allow_write_nullable_strings=True):
            kept = dict(zip(parts, map(_with_columns, parts.values(), columns), strict=True))
            places = dict(zip(parts, columns, strict=True))
            reduced = mudata_of(kept, data, places) if is_mudata(data) else kept[""]
            getattr(reduced, f"write_{kind[1:]}")(target)

    def read_column(key: str, flag: str) -> Any:
        with about(path):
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


def _with_columns(adata: Any, columns: Any) -> Any:
    """Return a copy in memory, with these features."""
    if not any(map(is_dask, [adata.X, *adata.layers.values()])):
        return adata[:, columns].copy()
    matrices = {None: adata.X, **adata.layers}
    kept = {key: loaded(take_columns(m, columns)) for key, m in matrices.items() if m is not None}
    X, var = kept.pop(None, None), adata.var.iloc[columns]
    rest = {name: dict(getattr(adata, name)) for name in ANNOTATIONS}
    rest |= {name: dict(getattr(adata[:0, columns], name)) for name in ("varm", "varp")}
    raw = adata.raw and {name: getattr(adata.raw, name) for name in ("X", "var", "varm")}
    return type(adata)(X, adata.obs, var, layers=kept, raw=raw, **rest)
