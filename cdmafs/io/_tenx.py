"""Read the count matrices of 10x Genomics' Cell Ranger, as folders or HDF5 files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from cdmafs._core.extras import import_extra
from cdmafs.io._guards import FileError, SizeLimit, checked_csr, reading
from cdmafs.io._matrix_market import read_header, read_mtx
from cdmafs.io._table.text import read_text, split_lines
from cdmafs.io._view import StoredView

# macOS adds a hidden twin to each file that it packs or copies, whose name starts with "._".
_MATRIX = re.compile(r"(?!\._)(.*?)(matrix)?\.mtx(\.gz)?", re.IGNORECASE)
_LIST = re.compile(r"(?i)(?!\.)(.*)(?:(features|genes|peaks)|barcodes|cells)([-_][^.]+)?\.(\w+)")
_USUAL_LIST = re.compile(r"(features|genes|peaks|barcodes)\.(tsv|bed)(\.gz)?$")
# Before version 3, files did not give a feature's type.
_ONLY_TYPE = "Gene Expression"


@dataclass(frozen=True)
class Counts:
    """Cells by features, with each feature's ID, name, type and any further fields."""

    values: Any
    barcodes: list[str]
    features: list[tuple[str, ...]]
    tags: tuple[str, ...] = ()  # what an HDF5 file calls the further fields
    attributes: dict[str, Any] = field(default_factory=dict)  # of that file

    def columns_by_type(self) -> dict[str, list[int]]:
        """Group the features, in the order in which their types appear."""
        columns: dict[str, list[int]] = {}
        for column, (_, _, kind, *_) in enumerate(self.features):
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
            name if owners.setdefault(name, id_) == id_ else id_ for id_, name, *_ in self.features
        ]
        return StoredView(self.values, names, self.barcodes, format="10x counts")


def find_matrices(folder: Path) -> list[Path]:
    """Return a folder's one Matrix Market file, or those in the genomes' folders within it."""
    for pattern in ("*", "*/*"):
        found = sorted(path for path in folder.glob(pattern) if _MATRIX.fullmatch(path.name))
        # An unpacked copy often lies beside the packed file.
        found = list({p.with_name(p.name.removesuffix(".gz")): p for p in found[::-1]}.values())
        if len({path.parent for path in found}) < len(found):
            listed = ", ".join(str(path.relative_to(folder)) for path in found[::-1][:3])
            raise ValueError(f"{folder}: the folder has several matrices ({listed}). Pass one.")
        if found:
            return found[::-1]
    return []


def find_matrix(folder: Path) -> Path | None:
    """Return the first of a folder's matrices."""
    return next(iter(find_matrices(folder)), None)


def find_companions(matrix: Path) -> tuple[Path | None, Path | None]:
    """Return the files of features and of barcodes that are named as the matrix is."""
    own = (match[1] if (match := _MATRIX.fullmatch(matrix.name)) else matrix.name).rstrip("-_.")
    lists: dict[tuple[str, bool, str], dict[bool, Path]] = {}
    for path in sorted(matrix.parent.iterdir(), key=lambda p: (p.name.count("peaks"), p.name)):
        match = _LIST.fullmatch(path.name.removesuffix(".gz"))
        start, features, end, suffix = match.groups("") if match else [""] * 4
        start = start.rstrip("-_.")
        if suffix in ("tsv", "csv", "txt", "bed") and own.startswith(start) and own.endswith(end):
            is_sure = start == own and bool(_USUAL_LIST.search(path.name))
            lists.setdefault((start, is_sure, end), {}).setdefault(bool(features), path)
    for (_, is_sure, _), found in sorted(lists.items(), reverse=True):
        # Other lists may belong to another matrix, so their lengths must fit.
        lengths = [] if is_sure or len(found) < 2 else [len(_lines(p)) for p in found.values()]
        if is_sure or (lengths and sorted(lengths) == sorted(read_header(matrix)[0])):
            return found.get(True), found.get(False)
    return None, None


def join_genomes(parts: Sequence[Counts]) -> Counts:
    """Set genomes side by side. Cell Ranger 2 keeps a cell only where that genome's reads do."""
    first, *others = parts
    if not others:
        return first
    if not {one[0] for one in first.features}.isdisjoint(one[0] for one in others[0].features):
        raise FileError("there are several matrices of the same features. Pass one.")
    cells = list(dict.fromkeys(cell for part in parts for cell in part.barcodes))
    blocks = []
    for part in parts:
        row_of = {cell: row for row, cell in enumerate(part.barcodes)}
        padded = sp.vstack([part.values, 0 * part.values[[0]]], format="csr")
        blocks.append(padded[[row_of.get(cell, -1) for cell in cells]])
    features = [one for part in parts for one in part.features]
    return Counts(sp.hstack(blocks, format="csr"), cells, features, first.tags)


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
    if values.shape == (len(listed), len(cells)) and not matrix.name.startswith("cells_x_"):
        return Counts(sp.csr_array(values.T), cells, listed)
    if values.shape == (len(cells), len(listed)):  # as kallisto writes it
        return Counts(values, cells, listed)
    raise ValueError(
        f"{matrix}: the matrix is {values.shape[0]:,} x {values.shape[1]:,}, but {features.name} "
        f"lists {len(listed):,} features and {barcodes.name} {len(cells):,} cells."
    )


def read_tenx_h5(path: Path) -> Counts:
    """Read an HDF5 file of any version. The genomes of an old one are set side by side."""
    h5py = import_extra("h5py", "Reading an .h5 file")
    with reading(path, "a 10x HDF5 file"), h5py.File(path, "r") as file:
        (limit := SizeLimit(path)).claim_group(file)
        groups = [node for node in file.values() if isinstance(node, h5py.Group)]
        groups = [group for group in groups if "indptr" in group and "barcodes" in group]
        if not groups:
            raise FileError(f"this HDF5 file holds no Cell Ranger matrix, only {list(file)[:6]}.")
        counts = join_genomes([_read_group(group, limit) for group in groups])
        # Readers take a file's version from its attributes, and the copies are of version 3.
        return replace(counts, attributes=dict(file.attrs) if "matrix" in file else {})


def _describe_feature(fields: list[str]) -> tuple[str, ...]:
    """Return the ID, name and type on a line of features, or of peaks in the BED format."""
    if len(fields) >= 3 and fields[1].isdecimal() and fields[2].isdecimal():
        place = "{}:{}-{}".format(*fields)
        return place, place, "Peaks"
    feature, name, kind, *_ = *fields, "", ""
    return feature, name or feature, kind or _ONLY_TYPE, *fields[3:]


def _lines(path: Path) -> list[list[str]]:
    with reading(path, "a text file"):
        lines, mark = read_text(path, None).splitlines(), "," if ".csv" in path.suffixes else "\t"
        return [row.cells for row in split_lines(lines, mark) if any(row.cells)]


def _read_group(group: Any, limit: SizeLimit) -> Counts:
    def texts(name: str) -> list[str]:
        return group[name].asstr("utf-8", "replace")[()].tolist()

    if "features" in group:
        keys = ["id", "name", "feature_type"]
        keys += [
            key
            for key, node in group["features"].items()
            if key not in (*keys, "_all_tag_keys") and hasattr(node, "dtype")
            if node.dtype.kind in "SO" and node.shape == group["features/id"].shape
        ]
        lists, tags = [texts(f"features/{key}") for key in keys], tuple(keys[3:])
    else:
        fixed = ([text] * len(group["genes"]) for text in (_ONLY_TYPE, group.name.strip("/")))
        lists, tags = [texts("genes"), texts("gene_names"), *fixed], ("genome",)
    barcodes, features = texts("barcodes"), list(zip(*lists, strict=True))
    limit.claim_samples(len(barcodes))
    # Features by cells, stored by columns, is cells by features stored by rows.
    parts = tuple(group[name][()] for name in ("data", "indices", "indptr"))
    return Counts(
        checked_csr(sp.csr_array(parts, (len(barcodes), len(features)))), barcodes, features, tags
    )
