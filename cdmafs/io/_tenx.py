"""Read the count matrices of 10x Genomics' Cell Ranger, as folders or HDF5 files."""

import gzip
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from cdmafs._core.exceptions import import_extra
from cdmafs.io._matrix_market import read_header, read_mtx
from cdmafs.io._reading import FileError, SizeLimit, StoredView, checked_csr, reading
from cdmafs.io._table.sheets import read_list

# macOS adds a hidden twin to each file that it packs or copies, whose name starts with "._".
_MATRIX = re.compile(r"(?!\._)(.*?)(matrix)?\.mtx(\.gz)?", re.IGNORECASE)
_ROLE = re.compile(r"(?i)(features|genes|peaks)|barcodes|cells")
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

    def take(self, kept: list[int]) -> "Counts":
        """Keep these features."""
        return replace(self, values=self.values[:, kept], features=[self.features[j] for j in kept])

    def as_view(self) -> StoredView:
        """Name the features. One whose name is already taken goes by its ID."""
        owners: dict[str, str] = {}
        names = [name if owners.setdefault(name, k) == k else k for k, name, *_ in self.features]
        return StoredView(self.values, names, self.barcodes, format="10x counts")


def find_matrices(folder: Path) -> list[Path]:
    """Return a folder's one Matrix Market file, or those in the genomes' folders within it."""
    for pattern in ("*", "*/*"):
        found = sorted(path for path in folder.glob(pattern) if _MATRIX.fullmatch(path.name))
        # An unpacked copy often lies beside the packed file.
        found = [one for one in found if one.suffix != ".gz" or one.with_suffix("") not in found]
        if len({path.parent for path in found}) < len(found):
            raise ValueError(f"{folder}: the folder has several matrices. Pass one.")
        if found:
            break
    return found


def find_matrix(folder: Path) -> Path | None:
    """Return the first of a folder's matrices, if it holds any."""
    return next(iter(find_matrices(folder)), None)


def find_companions(matrix: Path) -> tuple[Path | None, Path | None]:
    """Return the files of features and of barcodes that are named as the matrix is."""
    own = (match[1] if (match := _MATRIX.fullmatch(matrix.name)) else matrix.name).rstrip("-_.")
    lists: dict[tuple[str, bool, str], dict[bool, Path]] = {}
    for path in sorted(matrix.parent.iterdir(), key=lambda p: (p.name.count("peaks"), p.name)):
        stem, _, suffix = path.name.removesuffix(".gz").rpartition(".")
        for role in _ROLE.finditer(stem if suffix in ("tsv", "csv", "txt", "bed") else ""):
            start, end = stem[: role.start()].rstrip("-_."), stem[role.end() :]
            if own.startswith(start) and own.endswith(end) and not stem.startswith("."):
                is_sure = start == own and bool(_USUAL_LIST.search(path.name))
                lists.setdefault((start, is_sure, end), {}).setdefault(bool(role[1]), path)
    for (_, is_sure, _), found in sorted(lists.items(), reverse=True):
        # Other lists may belong to another matrix, so their lengths must fit.
        lengths = [] if is_sure or len(found) < 2 else [len(read_list(p)) for p in found.values()]
        if is_sure or (lengths and sorted(lengths) == sorted(read_header(matrix)[0])):
            return found.get(True), found.get(False)
    return None, None


def join_genomes(parts: list[Counts]) -> Counts:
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


def read_tenx_files(path: Path) -> Counts:
    """Read a folder, or a matrix with the lists beside it."""
    if path.is_dir() and find_matrix(path) is None:
        cure = " Save a folder of Parquet files as one file." * any(path.rglob("*.parquet"))
        raise ValueError(f"{path}: this folder is no zarr store, and holds no matrix.mtx.{cure}")
    parts = list(map(_read_matrix, find_matrices(path) if path.is_dir() else [path]))
    with reading(path, "10x counts"):
        return join_genomes(parts)


def _read_matrix(matrix: Path) -> Counts:
    features, barcodes = find_companions(matrix)
    if features is None or barcodes is None:
        absent = "barcodes.tsv" if features else "features.tsv or genes.tsv"
        raise ValueError(f"{matrix}: {absent} is not beside it. Add it, or pass --rows features.")
    values, cells = sp.csr_array(read_mtx(matrix)), read_list(barcodes)[0].tolist()
    listed = list(map(_describe_feature, read_list(features).to_numpy().tolist()))
    if values.shape == (len(listed), len(cells)) and not matrix.name.startswith("cells_x_"):
        return Counts(sp.csr_array(values.T), cells, listed)
    if values.shape == (len(cells), len(listed)):  # as kallisto writes it
        return Counts(values, cells, listed)
    lengths = f"{features.name} lists {len(listed):,} and {barcodes.name} {len(cells):,}"
    raise ValueError(f"{matrix}: this is {values.shape[0]:,} x {values.shape[1]:,}, but {lengths}.")


def read_tenx_h5(path: Path) -> Counts:
    """Read an HDF5 file of any version. The genomes of an old one are set side by side."""
    h5py = import_extra("h5py", "Reading an .h5 file")
    with reading(path, "a 10x HDF5 file"), h5py.File(path, "r") as file:
        SizeLimit(path).claim_group(file)
        if not (groups := [file[name] for name in file if f"{name}/barcodes" in file]):
            raise FileError(f"this HDF5 file holds no Cell Ranger matrix, only {list(file)[:6]}.")
        counts = join_genomes(list(map(_read_group, groups)))
        # Readers take a file's version from its attributes, and the copies are of version 3.
        return replace(counts, attributes=dict(file.attrs) if "matrix" in file else {})


def _describe_feature(fields: list[str]) -> tuple[str, ...]:
    """Return the ID, name and type on a line of features, or of peaks in the BED format."""
    if len(fields) >= 3 and fields[1].isdecimal() and fields[2].isdecimal():
        place = "{}:{}-{}".format(*fields)
        return place, place, "Peaks"
    feature, name, kind, *_ = *fields, "", ""
    return feature, name or feature, kind or _ONLY_TYPE, *fields[3:]


def _read_group(group: Any) -> Counts:
    def texts(name: str) -> list[str]:
        return group[name].asstr("utf-8", "replace")[()].tolist()

    if "features" in group:
        keys = ["id", "name", "feature_type"]
        own = {k: v for k, v in group["features"].items() if hasattr(v, "dtype") and k[0] != "_"}
        keys += [key for key, node in own.items() if key not in keys and node.dtype.kind in "SO"]
        lists, tags = [texts(f"features/{key}") for key in keys], tuple(keys[3:])
    else:
        fixed = ([text] * len(group["genes"]) for text in (_ONLY_TYPE, group.name.strip("/")))
        lists, tags = [texts("genes"), texts("gene_names"), *fixed], ("genome",)
    barcodes, features = texts("barcodes"), list(zip(*lists, strict=True))
    # Features by cells, stored by columns, is cells by features stored by rows.
    parts = tuple(group[name][()] for name in ("data", "indices", "indptr"))
    values = checked_csr(sp.csr_array(parts, (len(barcodes), len(features))))
    return Counts(values, barcodes, features, tags)


def write_tenx_h5(target: Path, counts: Counts) -> None:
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


def write_tenx_folder(target: Path, counts: Counts) -> None:
    """Write the three files of version 3 into a new folder."""
    target.mkdir()
    with gzip.open(target / "matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, counts.values.T, symmetry="general")
    np.savetxt(target / "features.tsv.gz", counts.features, "%s", "\t", encoding="utf-8")
    np.savetxt(target / "barcodes.tsv.gz", counts.barcodes, "%s", encoding="utf-8")
