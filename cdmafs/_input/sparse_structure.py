"""Check that a sparse matrix's index arrays are consistent."""

from typing import Any

import numpy as np


def check_structure(matrix: Any, label: str) -> None:
    """Refuse index arrays that SciPy's compiled routines, and ours, would follow out of bounds."""
    if len(matrix.shape) == 2 and not _is_well_formed(matrix):
        raise ValueError(
            f"{label} is a malformed {matrix.format} matrix: its index arrays do not fit its "
            f"shape {matrix.shape} or its values. Build it again from valid indices."
        )


def _is_well_formed(matrix: Any) -> bool:
    n_rows, n_columns = matrix.shape
    if matrix.format == "coo":
        return (
            matrix.row.shape == matrix.col.shape == matrix.data.shape
            and _all_below(matrix.row, n_rows)
            and _all_below(matrix.col, n_columns)
        )
    if matrix.format == "lil":
        return len(matrix.rows) == len(matrix.data) == n_rows and all(
            len(columns) == len(values) and _all_below(np.array(columns, dtype=int), n_columns)
            for columns, values in zip(matrix.rows, matrix.data, strict=True)
        )
    if matrix.format == "dia":
        return matrix.data.ndim == 2 and len(matrix.offsets) == len(matrix.data)
    if matrix.format == "dok":
        return True
    if matrix.data.ndim != (3 if matrix.format == "bsr" else 1):
        return False
    if matrix.format == "bsr":
        n_rows, n_columns = n_rows // matrix.blocksize[0], n_columns // matrix.blocksize[1]
    major, minor = (n_columns, n_rows) if matrix.format == "csc" else (n_rows, n_columns)
    starts = matrix.indptr
    return bool(
        starts.shape == (major + 1,)
        and starts[0] == 0
        and _all_below(starts, len(matrix.data) + 1)
        and (starts[1:] >= starts[:-1]).all()
        and len(matrix.indices) == len(matrix.data)
        and _all_below(matrix.indices, minor)
    )


def _all_below(indices: np.ndarray, limit: int) -> bool:
    if indices.dtype.kind != "i" or indices.ndim != 1:
        return False
    return indices.size == 0 or bool(indices.min() >= 0 and indices.max() < limit)
