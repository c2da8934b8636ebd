"""The kinds of input file: how each is read, and written again with fewer features."""

import argparse
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import scipy.io
import scipy.sparse as sp

from cdmafs._cli._output import as_text, write_csv
from cdmafs._core.extras import import_extra
from cdmafs.io import load_mat
from cdmafs.io._arrays import read_mtx, read_npy, read_npz
from cdmafs.io._guards import AmbiguousLabelsError
from cdmafs.io._mudata import read_h5mu, view_of, without_deprecations
from cdmafs.io._table import TableOptions, read_table
from cdmafs.io._view import StoredView

_HOLDS_ALL_VIEWS = (".mat", ".h5mu")


class Writer(Protocol):
    """Saves the given columns of each view of one source."""

    def __call__(self, target: Path, columns: list[np.ndarray]) -> None: ...


@dataclass(frozen=True)
class Source:
    """One input file: its views by name, and the format that `write` saves them in."""

    path: Path
    views: dict[str, StoredView]
    suffix: str
    write: Writer

    @property
    def holds_all_views(self) -> bool:
        """Whether the file is a whole data set rather than a single view."""
        return self.suffix in _HOLDS_ALL_VIEWS


def read_sources(arguments: argparse.Namespace) -> dict[str, Source]:
    """Read every file, and return them under distinct short names."""
    paths: list[Path] = arguments.files
    for i, path in enumerate(paths):
        if len(paths) > 1 and _suffix(path) in _HOLDS_ALL_VIEWS:
            raise ValueError(f"{path}: this file holds all the views, so it must be the only one.")
        if any(path.samefile(other) for other in paths[:i]):
            raise ValueError(f"{path}: the file is given twice.")
    readers = {".mat": _mat, ".h5mu": _h5mu, ".npy": _array, ".npz": _array, ".mtx": _array}
    return {
        name: readers.get(_suffix(path), _table)(path, name, arguments)
        for name, path in zip(_short_names(paths), paths, strict=True)
    }


def _unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _suffix(path: Path) -> str:
    return _unzipped(path).suffix.lower()


def _short_names(paths: list[Path]) -> list[str]:
    """Return the files' stems, with their folders or positions if that tells them apart."""
    # Bytes that the locale cannot decode would make the output invalid UTF-8.
    paths = [Path(os.fsencode(path.absolute()).decode(errors="replace")) for path in paths]
    stems = [_unzipped(path).stem for path in paths]
    with_folders = [f"{path.parent.name}_{stem}" for path, stem in zip(paths, stems, strict=True)]
    for names in (stems, with_folders):
        if len(set(map(str.casefold, names))) == len(names):
            return names
    return [f"{stem}_{position}" for position, stem in enumerate(stems, start=1)]


def _table(path: Path, name: str, arguments: argparse.Namespace) -> Source:
    options = {field.name: getattr(arguments, field.name) for field in fields(TableOptions)}
    view = read_table(path, TableOptions(**options))
    suffix = ".tsv" if _suffix(path) == ".tsv" else ".csv"

    def write(target: Path, columns: list[np.ndarray]) -> None:
        values = view.values[:, columns[0]]
        across = view.feature_names and [view.feature_names[j] for j in columns[0]]
        down, corner = view.sample_ids, "sample"
        if arguments.features_in_rows:
            values, across, down, corner = values.T, down, across, "feature"
        rows = [[_format(value) for value in row] for row in values.tolist()]
        if down:
            rows = [[as_text(name), *row] for name, row in zip(down, rows, strict=True)]
        if across:
            rows.insert(0, [corner] * bool(down) + list(map(as_text, across)))
        write_csv(target, rows, delimiter="\t" if suffix == ".tsv" else ",")

    return Source(path, {name: view}, suffix, write)


def _format(value: float) -> str:
    return "NA" if np.isnan(value) else repr(value).removesuffix(".0")


def _array(path: Path, name: str, arguments: argparse.Namespace) -> Source:
    suffix = _suffix(path)
    if suffix == ".npz":
        stored = read_npz(path, arguments.views)
    else:
        stored = read_npy(path) if suffix == ".npy" else read_mtx(path)

    def write(target: Path, columns: list[np.ndarray]) -> None:
        kept = stored[columns[0]] if arguments.features_in_rows else stored[:, columns[0]]
        if suffix == ".npz":
            save = sp.save_npz if sp.issparse(kept) else np.savez_compressed
        else:
            save = np.save if suffix == ".npy" else scipy.io.mmwrite
        with target.open("wb") as file:
            save(file, kept)

    values = stored.T if arguments.features_in_rows else stored
    return Source(path, {name: StoredView(values)}, suffix, write)


def _mat(path: Path, name: str, arguments: argparse.Namespace) -> Source:
    options = {key: getattr(arguments, key) for key in ("views", "mask", "features_in_rows")}
    try:
        data = load_mat(path, **options)
    except AmbiguousLabelsError:
        data = load_mat(path, labels=False, **options)
    views = dict(zip(data.view_names, map(StoredView, data.views, data.feature_names), strict=True))

    def write(target: Path, columns: list[np.ndarray]) -> None:
        kept = list(zip(views.values(), columns, strict=True))
        variables = {
            "X": _cell([view.values[:, chosen] for view, chosen in kept]),
            "view_names": _cell(list(views)),
            "feature_names": _cell(
                [_cell([view.feature_name(j) for j in chosen]) for view, chosen in kept]
            ),
        }
        if data.labels is not None:
            variables["Y"] = data.labels
        with target.open("wb") as file:
            scipy.io.savemat(file, variables, do_compression=True, oned_as="column")

    return Source(path, views, ".mat", write)


def _cell(items: list[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))


def _h5mu(path: Path, name: str, arguments: argparse.Namespace) -> Source:
    if arguments.features_in_rows:
        raise ValueError(f"{path}: --features-in-rows does not apply, since MuData has one layout.")
    data = read_h5mu(path)
    names = arguments.views or list(data.mod)
    if unknown := [key for key in names if key not in data.mod]:
        raise ValueError(f"{path}: no modality is called {unknown[0]!r}, only {list(data.mod)}.")
    try:
        views = {key: view_of(data.mod[key], key) for key in names}
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    def write(target: Path, columns: list[np.ndarray]) -> None:
        kept = {key: data.mod[key][:, j].copy() for key, j in zip(views, columns, strict=True)}
        with without_deprecations():
            reduced = import_extra("mudata", "Writing an .h5mu file").MuData(kept, uns=data.uns)
            reduced.obs = data.obs.reindex(reduced.obs_names)
            reduced.write_h5mu(target)

    return Source(path, views, ".h5mu", write)
