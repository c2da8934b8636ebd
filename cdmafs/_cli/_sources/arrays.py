"""NumPy, SciPy, Matrix Market and MATLAB files."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from cdmafs._cli._sources.source import Source
from cdmafs._core.exceptions import warn
from cdmafs._core.types import Indices
from cdmafs.io import load_mat
from cdmafs.io._arrays import read_npy, read_npz
from cdmafs.io._guards import AmbiguousLabelsError, SizeLimit, reading
from cdmafs.io._matrix_market import read_mtx
from cdmafs.io._tenx import find_companions
from cdmafs.io._view import StoredView


def array(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read one matrix without names."""
    if kind == ".npz":
        stored = read_npz(path, arguments.views)
    else:
        stored = read_npy(path) if kind == ".npy" else read_mtx(path)
    values = stored.T if arguments.features_in_rows else stored
    with reading(path, "a matrix"):
        SizeLimit(path).claim_samples(values.shape[0])
    if arguments.features_in_rows is None and kind == ".mtx" and sp.issparse(stored):
        warn(
            f"{path}: its {values.shape[0]:,} rows are read as samples. If they are features, "
            "as Cell Ranger writes them, pass --features-in-rows."
        )
    elif kind == ".mtx" and all(find_companions(path)):
        warn(f"{path}: with a flag for its orientation it has no names. Pass its folder for those.")

    def write(target: Path, columns: list[Indices]) -> None:
        kept = stored[columns[0]] if arguments.features_in_rows else stored[:, columns[0]]
        if kind == ".npz":
            save = sp.save_npz if sp.issparse(kept) else np.savez_compressed
        else:
            save = np.save if kind == ".npy" else scipy.io.mmwrite
        with target.open("wb") as file:
            save(file, kept)

    return Source(
        path,
        {"": StoredView(values, features_in_rows=bool(arguments.features_in_rows))},
        {kind: write},
    )


def matlab(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read all views from a .mat file."""
    options = {key: getattr(arguments, key) for key in ("views", "mask", "features_in_rows")}
    try:
        data = load_mat(path, **options)
    except AmbiguousLabelsError:
        data = load_mat(path, labels=False, **options)
    views = dict(zip(data.view_names, map(StoredView, data.views, data.feature_names), strict=True))

    def write(target: Path, columns: list[Indices]) -> None:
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

    return Source(path, views, {kind: write})


def _cell(items: list[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))
