"""The kinds of input file: how each is read, and written again with fewer features."""

import os
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

from cdmafs._cli._output import write_tables
from cdmafs._core.exceptions import import_extra, warn
from cdmafs._core.files import is_zarr
from cdmafs._input.annotated import read_obs, read_view
from cdmafs.io import _anndata, _reading, _table, _tenx, load_mat
from cdmafs.io._matrix_market import read_header, read_mtx
from cdmafs.io._reading import SizeLimit, StoredView, choose_views, read_numpy, reading
from cdmafs.io._table import Table, TableOptions
from cdmafs.io._table.layout import settle
from cdmafs.io._table.sheets import PARQUET, WORKBOOKS


@dataclass(frozen=True)
class Source:
    """One input: its views by their names in it, and how it is written with fewer features."""

    path: Path
    views: dict[str, Any]  # a lone view may be called "", and then takes the file's name
    suffix: str  # of the reduced copy
    write: Callable[[list[Any], Path], object]  # saves the given columns of each view
    read_obs: Callable[[str, str], Any] | None = None  # a column, by sample ID or in order


def read_sources(arguments: Namespace, listed: Sequence[set[str]]) -> dict[str, Source]:
    """Read every file under a short name. `listed` holds the IDs in the files about the samples."""
    paths, sources = arguments.files, []
    for i, (path, rows) in enumerate(zip(paths, arguments.rows, strict=True)):
        if any(path.samefile(other) for other in paths[:i]):
            raise ValueError(f"{path}: the file is given twice.")
        own = Namespace(**vars(arguments))
        own.features_in_rows = arguments.features_in_rows if rows is None else rows
        own.sample_columns = None if rows is False else arguments.sample_columns
        if (kind := _kind(path, own)) in (".mat", ".h5mu") and paths[1:]:
            raise ValueError(f"{path}: this file holds all the views, so it must be the only one.")
        sources.append(_READERS.get(kind, _tables)(path, kind, own))
    views = [view for source in sources for view in source.views.values()]
    known = [set(view.sample_ids or ()) for view in views if isinstance(view, StoredView)]
    settle([view for view in views if isinstance(view, Table)], [*listed, *known])
    for named in (source.views for source in sources):
        named |= {k: view.as_view() for k, view in named.items() if isinstance(view, Table)}
    flags = ["--layer"] * bool(arguments.layer) + ["--use-raw"] * arguments.use_raw
    if flags and not any(source.read_obs for source in sources):
        raise ValueError(f"{flags[0]} applies to .h5ad, .h5mu and zarr inputs, and there is none.")
    if arguments.views and all("" in one.views and one.suffix != ".npz" for one in sources):
        warn("--views is ignored, since no input has named views to choose from.")
    if arguments.mask and sources[0].suffix != ".mat":
        warn("--mask is ignored, since it applies only to a .mat file.")
    return dict(zip(_short_names(paths), sources, strict=True))


def _kind(path: Path, arguments: Namespace) -> str:
    """Return the suffix that stands for a file's format."""
    if path.is_dir():
        return ".zarr" if is_zarr(path) else "10x"
    suffix = Path(name := path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".mtx":
        is_tenx = any(_tenx.find_companions(path)) or read_header(path)[1]
        return "10x" if is_tenx and arguments.features_in_rows is None else suffix
    if suffix in (*_READERS, *PARQUET, *WORKBOOKS) and name != path.name.lower():
        raise ValueError(f"{path}: a {suffix} file cannot be read while gzipped. Unpack it.")
    return _anndata.hdf5_kind(path) if suffix in (".h5", ".hdf5") else suffix


def _short_names(paths: list[Path]) -> list[str]:
    """Return the files' stems, with their folders or positions if that tells them apart."""
    # Bytes that the locale cannot decode would make the output invalid UTF-8.
    texts = (os.fsencode(os.path.normpath(p.absolute())).decode(errors="replace") for p in paths)
    paths = [Path(re.sub(r"(?i)\.gz$", "", text)) for text in texts]
    for names in [path.stem for path in paths], [f"{p.parent.name}_{p.stem}" for p in paths]:
        if len(set(map(str.casefold, names))) == len(names):
            return names
    return [f"{path.stem}_{position}" for position, path in enumerate(paths, start=1)]


def _tables(path: Path, kind: str, arguments: Namespace) -> Source:
    arguments.is_exact = bool(arguments.reduced)
    options = TableOptions(*(getattr(arguments, one.name) for one in fields(TableOptions)))
    if kind in WORKBOOKS:
        views, suffix = _table.read_workbook(path, options, arguments.views), ".xlsx"
    elif kind in PARQUET:
        views, suffix = {"": _table.read_parquet(path, options)}, ".parquet"
    else:
        views, suffix = {"": _table.read_table(path, options)}, kind if kind == ".tsv" else ".csv"
    sheets = list(views)
    views = views if sheets[1:] or arguments.views else {"": views[sheets[0]]}
    return Source(path, views, suffix, partial(write_tables, sheets, views.values()))


def _array(path: Path, kind: str, arguments: Namespace) -> Source:
    stored = read_mtx(path) if kind == ".mtx" else read_numpy(path, arguments.views)
    with reading(path, "a matrix"):
        SizeLimit(path).check_samples(stored.shape[in_rows := bool(arguments.features_in_rows)])
    if kind == ".mtx" and arguments.features_in_rows is None and sp.issparse(stored):
        warn(f"{path}: its rows are read as samples. If they are not, pass --features-in-rows.")
    elif kind == ".mtx" and all(_tenx.find_companions(path)):
        warn(f"{path}: with a flag for its orientation it has no names. Pass its folder for those.")

    def write(columns: list[Any], target: Path) -> None:
        archive = sp.save_npz if sp.issparse(stored) else np.savez_compressed
        save: Any = {".mtx": scipy.io.mmwrite, ".npy": np.save}.get(kind, archive)
        with target.open("wb") as file:
            save(file, stored[columns[0]] if in_rows else stored[:, columns[0]])

    view = StoredView(stored.T if in_rows else stored, features_in_rows=in_rows)
    return Source(path, {"": view}, kind, write)


def _matlab(path: Path, kind: str, arguments: Namespace) -> Source:
    options = {key: getattr(arguments, key) for key in ("views", "mask", "features_in_rows")}
    try:
        data = load_mat(path, **options)
    except ValueError:  # doubt about the labels does not matter to a selection
        data = load_mat(path, labels=False, **options)
    views = dict(zip(data.view_names, map(StoredView, data.views, data.feature_names), strict=True))

    def write(columns: list[Any], target: Path) -> None:
        kept = list(zip(views.values(), columns, strict=True))
        cell: Any = partial(np.fromiter, dtype=object)
        variables = {
            "X": cell(view.values[:, own] for view, own in kept),
            "view_names": cell(views),
            "feature_names": cell(cell(map(view.feature_name, own)) for view, own in kept),
        } | ({} if data.labels is None else {"Y": data.labels})
        scipy.io.savemat(target, variables, do_compression=True, oned_as="column")

    return Source(path, views, kind, write)


def _annotated(path: Path, kind: str, arguments: Namespace) -> Source:
    data = _anndata.read_stored(path)
    if not hasattr(data, "obs"):  # a zarr store of one array
        turn: Any = np.transpose if arguments.features_in_rows else lambda one: one
        save, views = import_extra("zarr", "A store").save_array, {"": StoredView(turn(data))}
        return Source(path, views, kind, lambda kept, to: save(to, turn(turn(data)[:, kept[0]])))
    if arguments.features_in_rows and len(arguments.files) == 1:
        raise ValueError(f"{path}: --features-in-rows does not apply to AnnData.")
    parts = getattr(data, "mod", {"": data})
    parts = parts if "" in parts else choose_views(parts, arguments.views, "modality")
    if arguments.use_raw and all(one.raw is None for one in parts.values()):
        raise ValueError(f"{path}: --use-raw is given, but there is no raw in the file.")
    views = {}
    for key, one in parts.items():
        own = read_view(one, key or path.name, arguments.layer, use_raw=arguments.use_raw)
        views[key] = StoredView(**vars(own) | {"values": _reading.checked_csr(own.values)})

    def read_column(key: str, flag: str) -> Any:
        column = read_obs(data, parts, key, flag)[key]
        return column if column.index.is_unique else column.array

    return Source(path, views, kind, partial(_anndata.write_stored, data, parts), read_column)


def _cell_ranger(path: Path, kind: str, arguments: Namespace) -> Source:
    counts = _tenx.read_tenx_h5(path) if kind == ".h5" else _tenx.read_tenx_files(path)
    types = pd.Series([kind for _, _, kind, *_ in counts.features])
    by_type = choose_views(types.groupby(types, sort=False).groups, arguments.views, "feature type")
    controls = [name for name in by_type if re.search("Control|Codeword", name)]  # of Xenium
    if not arguments.views and 0 < len(controls) < len(by_type):
        warn(f"{path}: the controls {controls} are left out. Name them with --views to read them.")
        by_type = {name: own for name, own in by_type.items() if name not in controls}

    def write(columns: list[Any], target: Path) -> None:
        pairs = zip(by_type.values(), columns, strict=True)
        save = _tenx.write_tenx_h5 if kind == ".h5" else _tenx.write_tenx_folder
        save(target, counts.take(sorted(own[j] for own, kept in pairs for j in kept)))

    views = {name: counts.take(own).as_view() for name, own in by_type.items()}
    return Source(path, views, kind * (kind == ".h5"), write)


_READERS = {".mat": _matlab, ".h5": _cell_ranger, "10x": _cell_ranger}
_READERS |= dict.fromkeys([".mtx", ".npy", ".npz"], _array)
_READERS |= dict.fromkeys([".h5ad", ".h5mu", ".zarr"], _annotated)
