"""Read and write the count matrices of 10x Genomics' Cell Ranger, as folders or HDF5 files."""

import gzip
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from cdmafs._core.extras import import_extra
from cdmafs.io._guards import FileError, SizeLimit, checked_csr, claim_hdf5, reading
from cdmafs.io._matrix_market import declared_shape, read_mtx
from cdmafs.io._table.text import read_text
from cdmafs.io._view import StoredView

_MATRIX = re.compile(r"(.*?)(matrix)?\.mtx(\.gz)?", re.IGNORECASE)
_FEATURE_FILES = ("features.tsv", "genes.tsv", "peaks.bed")
# Before version 3, files did not give a feature's type.
_ONLY_TYPE = "Gene Expression"


@dataclass(frozen=True)
class Counts:
    """Cells by features, with each feature's ID, name and type."""

    values: Any
    barcodes: list[str]
    features: list[tuple[str, str, str]]

    def columns_by_type(self) -> dict[str, list[int]]:
        """Group the features, in the order in which their types appear."""
        columns: dict[str, list[int]] = {}
        for column, (_, _, kind) in enumerate(self.features):
            columns.setdefault(kind, []).append(column)
        return columns

    def take(self, columns: Sequence[int]) -> "Counts":
        """Keep these features."""
        features = [self.features[column] for column in columns]
        return replace(self, values=self.values[:, columns], features=features)

    def as_view(self) -> StoredView:
        """Name the features. One whose name is already taken goes by its ID."""
        owners: dict[str, str] = {}
        names = [
            name if owners.setdefault(name, id_) == id_ else id_ for id_, name, _ in self.features
        ]
        return StoredView(self.values, names, self.barcodes)


def find_matrix(folder: Path) -> Path | None:
    """Return the one Matrix Market file in a folder, or in the genome's folder within it."""
    for pattern in ("*", "*/*"):
        found = sorted(path for path in folder.glob(pattern) if _MATRIX.fullmatch(path.name))
        # An unpacked copy often lies beside the packed file.
        if len({path.with_name(path.name.removesuffix(".gz")) for path in found}) > 1:
            listed = ", ".join(str(path.relative_to(folder)) for path in found[:3])
            raise ValueError(f"{folder}: the folder has several matrices ({listed}). Pass one.")
        if found:
            return found[0]
    return None


def find_companions(matrix: Path) -> tuple[Path | None, Path | None]:
    """Return the files of features and of barcodes that lie beside a matrix."""
    prefix = match[1] if (match := _MATRIX.fullmatch(matrix.name)) else matrix.name

    def find(prefix: str, names: Iterable[str]) -> Path | None:
        stems = [f"{prefix}{joint}{name}" for name in names for joint in ("", "_", ".")]
        paths = (matrix.with_name(stem + packed) for stem in stems for packed in ("", ".gz"))
        return next((path for path in paths if path.is_file()), None)

    if any(own := (find(prefix, _FEATURE_FILES), find(prefix, ["barcodes.tsv"]))):
        return own
    # Lists without the prefix may belong to another matrix, so their lengths must fit.
    features, barcodes = find("", _FEATURE_FILES), find("", ["barcodes.tsv"])
    if features and barcodes:
        lengths = sorted(len(_lines(path)) for path in (features, barcodes))
        if lengths == sorted(declared_shape(matrix)):
            return features, barcodes
    return None, None


def read_tenx_files(matrix: Path, features: Path | None, barcodes: Path | None) -> Counts:
    """Read a matrix with its two lists of names."""
    if features is None or barcodes is None:
        raise ValueError(
            f"{matrix}: this looks like Cell Ranger's output, whose rows are features, but "
            f"{'barcodes.tsv' if features else 'features.tsv or genes.tsv'} is not beside it. Put "
            "it there, or pass the matrix with --features-in-rows to go without names."
        )
    values, cells = sp.csr_array(read_mtx(matrix)), [fields[0] for fields in _lines(barcodes)]
    listed = list(map(_describe_feature, _lines(features)))
    if values.shape == (len(listed), len(cells)):
        return Counts(sp.csr_array(values.T), cells, listed)
    if values.shape == (len(cells), len(listed)):  # as some other tools write it
        return Counts(values, cells, listed)
    raise ValueError(
        f"{matrix}: the matrix is {values.shape[0]:,} x {values.shape[1]:,}, but {features.name} "
        f"lists {len(listed):,} features and {barcodes.name} {len(cells):,} cells."
    )


def read_tenx_h5(path: Path) -> Counts:
    """Read an HDF5 file of any version. The genomes of an old one are set side by side."""
    h5py = import_extra("h5py", "Reading an .h5 file")
    with reading(path, "a 10x HDF5 file"), h5py.File(path, "r") as file:
        claim_hdf5(file, limit := SizeLimit(path))
        groups = [
            g
            for g in file.values()
            if isinstance(g, h5py.Group) and "indptr" in g and "barcodes" in g
        ]
        if not groups:
            raise FileError(f"this HDF5 file holds no Cell Ranger matrix, only {list(file)[:6]}.")
        parts = [_read_group(group, limit) for group in groups]
        if any(part.barcodes != parts[0].barcodes for part in parts):
            raise FileError(f"the genomes {list(file)} list different cells.")
        values = sp.hstack([part.values for part in parts], format="csr")
        return Counts(values, parts[0].barcodes, [one for part in parts for one in part.features])


def write_tenx_h5(target: Path, counts: Counts) -> None:
    """Write the layout of version 3."""
    ids, names, kinds = zip(*counts.features, strict=True)
    lists = {"barcodes": counts.barcodes, "features/id": ids, "features/name": names}
    lists |= {"features/feature_type": kinds, "features/genome": [""] * len(ids)}
    lists["features/_all_tag_keys"] = ["genome"]
    with import_extra("h5py", "Writing an .h5 file").File(target, "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(counts.values, name)
        file["matrix/shape"] = counts.values.shape[::-1]
        for name, texts in lists.items():
            file[f"matrix/{name}"] = np.array([text.encode() for text in texts])


def write_tenx_file(target: Path, counts: Counts) -> None:
    """Write whichever of a folder's three files `target` names."""
    with gzip.open(target, "wb") as file:
        if target.name.startswith("matrix"):
            scipy.io.mmwrite(file, counts.values.T, symmetry="general")
        else:
            is_features = target.name.startswith("features")
            lines = map("\t".join, counts.features) if is_features else counts.barcodes
            file.write("".join(f"{line}\n" for line in lines).encode())


def _describe_feature(fields: list[str]) -> tuple[str, str, str]:
    """Return the ID, name and type on a line of features, or of peaks in the BED format."""
    if len(fields) >= 3 and fields[1].isdecimal() and fields[2].isdecimal():
        place = "{}:{}-{}".format(*fields)
        return place, place, "Peaks"
    feature, name, kind, *_ = *fields, "", ""
    return feature, name or feature, kind or _ONLY_TYPE


def _lines(path: Path) -> list[list[str]]:
    with reading(path, "a text file"):
        return [line.split("\t") for line in read_text(path, None).splitlines() if line.strip()]


def _read_group(group: Any, limit: SizeLimit) -> Counts:
    def texts(name: str) -> list[str]:
        return group[name].asstr("utf-8", "replace")[()].tolist()

    if "features" in group:
        lists = [texts(f"features/{name}") for name in ("id", "name", "feature_type")]
    else:
        lists = [texts("genes"), texts("gene_names"), [_ONLY_TYPE] * len(group["genes"])]
    barcodes, features = texts("barcodes"), list(zip(*lists, strict=True))
    limit.claim_samples(len(barcodes))
    # Features by cells, stored by columns, is cells by features stored by rows.
    parts = tuple(group[name][()] for name in ("data", "indices", "indptr"))
    return Counts(
        checked_csr(sp.csr_array(parts, (len(barcodes), len(features)))), barcodes, features
    )
