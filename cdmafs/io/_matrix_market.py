"""Read a Matrix Market file, with each number as it is written.

SciPy's reader stops at the first character that the header's type does not allow, so it takes
1e+05 or 1,5 for 1. NumPy's parser refuses what it cannot read in full.
"""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdmafs.io._guards import FileError, SizeLimit, reading
from cdmafs.io._table.text import read_bytes

_BANNER = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*%%?MatrixMarket\s+matrix\s+(coordinate|array)\s+([\w-]+)\s+([\w-]+)",
    re.IGNORECASE,
)
_DATA_LINE = re.compile(rb"(?m)^[ \t]*[^%\s].*")
_NUMBER = re.compile(r"(?i)[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


def read_mtx(path: Path) -> Any:
    """Return a file's matrix: a CSR array if it lists coordinates, and otherwise an ndarray."""
    with reading(path, "a Matrix Market file"):
        content = read_bytes(path)
        banner = _BANNER.match(content)
        if not banner or not (sizes := _DATA_LINE.search(content, banner.end() + 1)):
            raise ValueError("it lacks the header or the line of sizes")
        storage, field, symmetry = (word.decode().lower() for word in banner.groups())
        if field not in _FIELDS or symmetry not in _MIRROR_SIGNS:
            raise FileError(f"a matrix of real numbers is needed, not {field} {symmetry}.")
        is_sparse, sign = storage == "coordinate", _MIRROR_SIGNS[symmetry]
        declared = _whole(_numbers(content, sizes.start(), 2 + is_sparse, sizes.end())[0], "size")
        n_rows, n_columns, *count = declared.tolist()
        shape = n_rows, n_columns
        SizeLimit(path).claim_array("the matrix", shape, n_stored=count[0] if count else None)
        if sign and n_rows != n_columns:
            raise FileError(f"a {symmetry} matrix must be square, not {n_rows} x {n_columns}.")
        entries = _numbers(content, sizes.end(), 2 + (field != "pattern") if is_sparse else 1)
        expected = (
            count[0] if count else n_rows * (n_rows + sign) // 2 if sign else n_rows * n_columns
        )
        if len(entries) != expected:
            raise ValueError(f"it declares {expected:,} entries, but has {len(entries):,}")
        values = np.ones(len(entries)) if field == "pattern" else entries[:, -1]
        if "integer" in field and _is_whole(values).all():
            values = values.astype(np.int64)
        if is_sparse:
            return _from_coordinates(values, _whole(entries[:, :2], "index") - 1, shape, sign)
        if not sign:
            return values.reshape(shape, order="F")
        lower = np.column_stack(np.triu_indices(n_rows, sign < 0)[::-1])
        return _from_coordinates(values, lower, shape, sign).toarray()


def read_header(path: Path) -> tuple[list[float], bool]:
    """Return the numbers of rows and columns, and whether Cell Ranger wrote the file."""
    with reading(path, "a Matrix Market file"):
        sizes = _DATA_LINE.search(start := read_bytes(path, 2**16).partition(b"\n")[2])
        words = sizes[0].decode("latin-1").split()[:2] if sizes else []
    return [float(word) for word in words if _NUMBER.fullmatch(word)], b"%metadata_json" in start


def _numbers(content: bytes, start: int, per_line: int, stop: int | None = None) -> np.ndarray:
    """Parse lines that each hold the same count of numbers."""
    # Fortran writes its exponents with a D.
    body = content[start:stop].translate(bytes.maketrans(b"Dd", b"Ee"))
    try:
        with warnings.catch_warnings(action="ignore"):  # of a matrix without entries
            numbers = np.loadtxt(io.BytesIO(body), comments="%", ndmin=2, encoding="latin-1")
        if len(numbers) == 0 or numbers.shape[1] == per_line:
            return numbers.reshape(-1, per_line)
    except ValueError:
        pass
    for line, text in enumerate(body.split(b"\n"), content.count(b"\n", 0, start) + 1):
        words = text.partition(b"%")[0].decode("latin-1").split()
        if stray := [word for word in words if not _NUMBER.fullmatch(word)]:
            raise FileError(f"line {line}: {stray[0][:40]!r} is not a number.")
        if words and len(words) != per_line:
            raise FileError(f"line {line} has {len(words)} number(s), but should have {per_line}.")
    raise ValueError("its entries cannot be parsed")


def _is_whole(numbers: np.ndarray) -> np.ndarray:
    return (np.abs(numbers) < 2**62) & (numbers == np.round(numbers))


def _whole(numbers: np.ndarray, what: str) -> np.ndarray:
    if not (is_valid := _is_whole(numbers) & (numbers >= 0)).all():
        raise FileError(f"the {what} {numbers[~is_valid][0]:g} is not a whole number from 0 up.")
    return numbers.astype(np.int64)


def _from_coordinates(
    values: np.ndarray, places: np.ndarray, shape: tuple[int, int], sign: int
) -> sp.csr_array:
    if (is_outside := ((places < 0) | (places >= shape)).any(axis=1)).any():
        raise ValueError(
            f"entry {is_outside.argmax() + 1:,} lies outside its {shape[0]} x {shape[1]}"
        )
    rows, columns = places.T.astype(np.int32)
    matrix = sp.csr_array((values, (rows, columns)), shape=shape)
    if not sign:
        return matrix
    if (rows < columns).any() and (rows > columns).any():
        raise FileError("a symmetric matrix lists one triangle, but this one has entries in both.")
    return sp.csr_array(matrix + sign * (sp.tril(matrix, -1) + sp.triu(matrix, 1)).T)
