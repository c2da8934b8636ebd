"""Read one view from a NumPy or SciPy file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdmafs.io._reading import FileError, SizeLimit, checked_csr, describe, reading


def read_numpy(path: Path, names: Sequence[str] | None = None) -> Any:
    """Read a matrix from `numpy.save` or `scipy.sparse.save_npz`, or by name from `numpy.savez`."""
    with reading(path, "a NumPy file"), path.open("rb") as file:
        if path.suffix.lower() == ".npy":
            matrix = np.lib.format.read_array(file)
        elif {"format", "shape", "data"} <= (arrays := dict(np.lib.npyio.NpzFile(file))).keys():
            matrix = sp.load_npz(path)
        else:
            chosen = [key for key in arrays if (key in names if names else arrays[key].ndim == 2)]
            if len(chosen) != 1:
                found = describe(arrays) or "no arrays"
                raise FileError(f"one matrix is needed, and it has {found}. Name one with --views.")
            matrix = arrays[chosen[0]]
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            found = f"{matrix.dtype} of shape {matrix.shape}"
            raise FileError(f"a matrix of real numbers is needed, not {found}.")
        SizeLimit(path).claim("the matrix", matrix.shape, n_stored=0)
        return checked_csr(matrix)
