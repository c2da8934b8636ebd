"""Read a Matrix Market file, with each number as it is written.

SciPy's reader stops at the first character that the header's type does not allow, so it takes
1e+05 or 1,5 for 1. NumPy's parser refuses what it cannot read in full.
"""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdmafs.io._reading import FileError, SizeLimit, is_whole, read_bytes, reading

_HEADER = re.compile(
    rb"(?i)(?:\xef\xbb\xbf)?\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+([\w-]+)\s+([\w-]+)"
    rb".*+(?:\s*+%.*+)*+\s*+(.+)"  # comments, and the line of sizes
)
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_mtx(path: Path) -> Any:
    """Return a file's matrix: a CSR array if it lists coordinates, and otherwise an ndarray."""
    with reading(path, "a Matrix Market file"):
        if not (header := _HEADER.match(content := read_bytes(path))):
            raise ValueError("it lacks the header or the line of sizes")
        storage, field, symmetry = (word.decode().lower() for word in header.groups()[:3])
        if field == "complex" or symmetry not in _MIRROR_SIGNS:
            raise FileError(f"a matrix of real numbers is needed, not {field} {symmetry}.")
        is_sparse, sign = storage == "coordinate", _MIRROR_SIGNS[symmetry]
        height, width, *count = _whole(_numbers(header[4], 2 + is_sparse)[0]).tolist()
        SizeLimit(path).claim("the matrix", (height, width), 8, *count)
        entries = _numbers(content[header.end() :], 2 + (field != "pattern") if is_sparse else 1)
        values = np.ones(len(entries)) if field == "pattern" else entries[:, -1]
        if "integer" in field and is_whole(values):
            values = values.astype(np.int64)
        if not (is_sparse or sign):
            return values.reshape((height, width), order="F")
        if count and len(entries) != count[0]:
            raise ValueError(f"it declares {count[0]:,} entries, but has {len(entries):,}")
        places = _whole(entries[:, :2].T) - 1 if count else np.triu_indices(height, sign < 0)[::-1]
        matrix = sp.csr_array((values, tuple(places)), shape=(height, width))
        if sign and sp.tril(matrix, -1).nnz and sp.triu(matrix, 1).nnz:
            raise FileError("a symmetric matrix lists one triangle, but this one has both.")
        if sign:
            matrix = sp.csr_array(matrix + sign * (sp.tril(matrix, -1) + sp.triu(matrix, 1)).T)
        return matrix if is_sparse else matrix.toarray()


def read_header(path: Path) -> tuple[list[float], bool]:
    """Return the numbers of rows and columns, and whether Cell Ranger wrote the file."""
    with reading(path, "a Matrix Market file"):
        header = _HEADER.match(start := read_bytes(path, 2**16))
        return list(map(float, header[4].split()[:2] if header else ())), b"%metadata_json" in start


def _numbers(text: bytes, per_line: int) -> np.ndarray:
    # The first line fixes the count of numbers on each. Fortran writes its exponents with a D.
    lines = b"0 " * per_line + b"\n" + text.translate(bytes.maketrans(b"Dd", b"Ee"))
    return np.loadtxt(io.BytesIO(lines), comments="%", ndmin=2, encoding="latin-1")[1:]


def _whole(numbers: np.ndarray) -> np.ndarray:
    if not is_whole(numbers) or (numbers < 0).any():
        raise FileError("the sizes and indices must be whole numbers, and not negative.")
    return numbers.astype(np.int32 if numbers.max(initial=0) < 2**31 else np.int64)
