"""Cell Ranger's output, and that of tools that follow it."""

import argparse
import gzip
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.io

from cdmafs._cli._sources.source import Source, Writer, about
from cdmafs._core.exceptions import warn
from cdmafs._core.extras import import_extra
from cdmafs._core.types import Indices
from cdmafs.io import _tenx
from cdmafs.io._view import StoredView, choose_views

_CONTROL = re.compile(r"Control|Codeword")  # among the feature types of Xenium
_TENX_FILES = ("/matrix.mtx.gz", "/features.tsv.gz", "/barcodes.tsv.gz")


def tenx_files(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read a 10x folder, or the one that a matrix lies in. It is written as a folder."""
    matrices = _tenx.find_matrices(path) if path.is_dir() else [path]
    files = [(matrix, *_tenx.find_companions(matrix)) for matrix in matrices]
    parts = [_tenx.read_tenx_files(*own) for own in files]
    with about(path):
        counts = _tenx.join_genomes(parts)
    views, write = _by_type(path, counts, write_tenx_file, arguments)
    inputs = tuple(file for own in files for file in own if file)
    return Source(path, views, dict.fromkeys(_TENX_FILES, write), inputs)


def tenx_h5(path: Path, kind: str, arguments: argparse.Namespace) -> Source:
    """Read a 10x HDF5 file."""
    views, write = _by_type(path, _tenx.read_tenx_h5(path), write_tenx_h5, arguments)
    return Source(path, views, {kind: write})


def _by_type(
    path: Path,
    counts: _tenx.Counts,
    save: Callable[[Path, _tenx.Counts], None],
    arguments: argparse.Namespace,
) -> tuple[dict[str, StoredView], Writer]:
    with about(path):
        by_type = choose_views(counts.columns_by_type(), arguments.views, "feature type")
    controls = list(filter(_CONTROL.search, by_type))
    if controls and not arguments.views and len(controls) < len(by_type):
        warn(f"{path}: the controls {controls} are left out. Name them with --views to read them.")
        by_type = {name: own for name, own in by_type.items() if name not in controls}

    def write(target: Path, columns: list[Indices]) -> None:
        pairs = zip(by_type.values(), columns, strict=True)
        save(target, counts.take(sorted(own[j] for own, kept in pairs for j in kept)))

    return {name: counts.take(own).as_view() for name, own in by_type.items()}, write


def write_tenx_h5(target: Path, counts: _tenx.Counts) -> None:
    """Write the layout of version 3."""
    names = (f"features/{name}" for name in ("id", "name", "feature_type", *counts.tags))
    lists = {"barcodes": counts.barcodes, "features/genome": [""] * len(counts.features)}
    lists |= zip(names, map(list, zip(*counts.features, strict=True)), strict=True)
    lists["features/_all_tag_keys"] = list(dict.fromkeys(["genome", *counts.tags]))
    with import_extra("h5py", "Writing an .h5 file").File(target, "w") as file:
        file.attrs.update(counts.attributes)
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(counts.values, name)
        file["matrix/shape"] = counts.values.shape[::-1]
        for name, texts in lists.items():
            file[f"matrix/{name}"] = np.array([text.encode() for text in texts])


def write_tenx_file(target: Path, counts: _tenx.Counts) -> None:
    """Write whichever of a folder's three files `target` names."""
    with gzip.open(target, "wb") as file:
        if target.name.startswith("matrix"):
            scipy.io.mmwrite(file, counts.values.T, symmetry="general")
        else:
            is_features = target.name.startswith("features")
            lines = map("\t".join, counts.features) if is_features else counts.barcodes
            file.write("".join(f"{line}\n" for line in lines).encode())
