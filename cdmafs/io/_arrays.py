"""Read one view from a NumPy or SciPy file."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from cdmafs.io._dataset import describe
from cdmafs.io._guards import FileError, SizeLimit, checked_csr, reading


def read_npy(path: Path) -> np.ndarray:
    """Read a matrix saved by `numpy.save`."""
    with reading(path, "a NumPy array"), path.open("rb") as file:
        return _checked_matrix(_read_array(file, "the array", SizeLimit(path)))


def read_npz(path: Path, names: Sequence[str] | None) -> Any:
    """Read a matrix saved by `scipy.sparse.save_npz`, or by `numpy.savez` under one of `names`."""
    with reading(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        limit = SizeLimit(path)
        arrays = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                arrays[member.removesuffix(".npy")] = _read_array(file, member, limit)
        if {"format", "shape", "data"} <= arrays.keys():
            limit.claim_array("the matrix", arrays["shape"].tolist(), n_stored=0)
            return _checked_matrix(sp.load_npz(path))
        chosen = [key for key in arrays if (key in names if names else arrays[key].ndim == 2)]
        if len(chosen) != 1:
            raise FileError(
                f"one matrix is needed, and the file has {describe(arrays) or 'no arrays'}. "
                "Name one with --views."
            )
        return _checked_matrix(arrays[chosen[0]])


def _read_array(file: IO[bytes], name: str, limit: SizeLimit) -> np.ndarray:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise FileError(f"{name} holds pickled Python objects, which are not safe to load.")
    limit.claim_array(name, shape, dtype.itemsize)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _checked_matrix(matrix: Any) -> Any:
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise FileError(
            f"a matrix of real numbers is needed, not {matrix.dtype} of shape {matrix.shape}."
        )
    return checked_csr(matrix)
