"""Checks of a single matrix: its type, its structure and its values."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._typing import Floats, Mask, Matrix, Sparse

_CELLS_PER_CHUNK = 1 << 20
_REAL_KINDS = "biuf"
_COARSEST_ROUNDING = 0.01  # as a share of the widest column's range


def is_pandas(data: Any) -> bool:
    """Tell a pandas data frame, without importing pandas."""
    return isinstance(data, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_polars(data: Any) -> bool:
    """Tell a polars data frame, without importing polars."""
    return isinstance(data, getattr(sys.modules.get("polars"), "DataFrame", ()))


def column_names(data: Any) -> list[Any] | None:
    """Return a data frame's column names, or None for anything else."""
    return list(data.columns) if is_pandas(data) or is_polars(data) else None


def row_chunks(matrix: Matrix) -> Iterator[slice]:
    """Cut a dense matrix into runs of rows, so that temporaries stay small."""
    step = max(1, _CELLS_PER_CHUNK // max(1, matrix.shape[1]))
    return (slice(start, start + step) for start in range(0, matrix.shape[0], step))


def as_table(data: Any, label: str) -> Any:
    """Return `data` as something with rows and columns, in the caller's own type if it has one."""
    if sparse.issparse(data):
        _check_structure(data, label)
    elif column_names(data) is None:
        try:
            data = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        except ValueError as error:
            raise ValueError(f"{label} has rows of unequal length. Pass a full table.") from error
    if len(data.shape) != 2:
        raise ValueError(
            f"{label} has {len(data.shape)} dimension(s), but must be a table of samples by "
            "features. Reshape your data, with reshape(-1, 1) if it is a single feature."
        )
    for size, unit in zip(data.shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise ValueError(
                f"{label} is empty: it has 0 {unit}(s) (shape={data.shape}) while a minimum of 1 "
                "is required. Fill it or leave it out."
            )
    return data


def as_numbers(table: Any, label: str) -> Matrix:
    """Return a table's values as a real ndarray or a canonical CSR array. Never write to it."""
    if column_names(table) is not None:
        table = _frame_values(table, label)
    if table.dtype.kind == "c":
        raise ValueError(f"{label} is complex. Complex data not supported: pass real numbers.")
    if sparse.issparse(table):
        return _canonical(table)
    if table.dtype.kind not in _REAL_KINDS:
        table = _objects_as_floats(table, label)
    if isinstance(table, np.ma.MaskedArray):
        return np.ma.filled(table.astype(precision_of(table)), np.nan)
    return table


def precision_of(matrix: Matrix) -> np.dtype[Any]:
    """Return the floating type to compute in: float32 stays, and all else is float64."""
    is_single = matrix.dtype.kind == "f" and matrix.dtype.itemsize <= 4
    return np.dtype(np.float32 if is_single else np.float64)


def count_per_row(matrix: Matrix, test: np.ufunc) -> np.ndarray:
    """Count the entries of each row that pass `test`, which must be false at zero."""
    if matrix.dtype.kind != "f":
        return np.zeros(matrix.shape[0], dtype=np.intp)
    if sparse.issparse(matrix):
        rows = np.searchsorted(matrix.indptr, np.flatnonzero(test(matrix.data)), side="right") - 1
        return np.bincount(rows, minlength=matrix.shape[0])
    return np.concatenate([test(matrix[rows]).sum(axis=1) for rows in row_chunks(matrix)])


def first_column(matrix: Matrix, row: int, test: np.ufunc) -> int:
    """Find the first entry of a row that passes `test`."""
    values = matrix[[row]].toarray() if sparse.issparse(matrix) else matrix[row]
    return int(np.argmax(test(values)))


def check_matrix(data: Any, label: str) -> Matrix:
    """Return finite floating values, for the functions that take one complete matrix."""
    matrix = as_numbers(as_table(data, label), label)
    for test, what in ((np.isinf, "an infinity"), (np.isnan, "NaN")):
        rows = np.flatnonzero(count_per_row(matrix, test))
        if rows.size:
            raise ValueError(
                f"{label} has {what} at row {rows[0]}, column "
                f"{first_column(matrix, rows[0], test)}. Replace it with a finite number."
            )
    return matrix.astype(precision_of(matrix), copy=False)


def check_magnitude(matrix: Matrix, dtype: Any, label: str) -> None:
    """Refuse values whose squares, and sums of those, would leave the range of `dtype`."""
    limit = 1e12 if dtype == np.float32 else 1e50
    largest = max(float(matrix.max()), -float(matrix.min()))
    if largest > limit or 0 < largest < 1 / limit:
        raise ValueError(
            f"{label} has values up to {largest:.3g}, but unscaled they must reach between "
            f"{1 / limit:.0e} and {limit:.0e} in {np.dtype(dtype).name}. Rescale it."
        )


def check_resolution(matrix: Matrix, dtype: Any, label: str) -> None:
    """Refuse a view whose rows would differ by little more than rounding once cast to `dtype`."""
    if np.can_cast(matrix.dtype, dtype):
        return
    low, high = (end / 2 for end in _column_ends(matrix))
    size, spread = np.maximum(high, -low)[high > low].max(initial=0), (high - low).max()
    if size * np.finfo(dtype).eps / _COARSEST_ROUNDING > spread:
        raise ValueError(
            f"{label} has values near {2 * size:.3g} that vary by only {2 * spread:.3g}, which "
            f"the approximate algorithm would lose in {np.dtype(dtype).name}. Subtract the "
            'columns\' means, or set scaling="standard".'
        )


def varying_columns(matrix: Matrix) -> Mask:
    """Tell the columns that are not constant."""
    low, high = _column_ends(matrix)
    return low != high


def _column_ends(matrix: Matrix) -> list[Floats]:
    ends = matrix.min(axis=0), matrix.max(axis=0)
    return [np.ravel(end.toarray() if sparse.issparse(end) else end) for end in ends]


def check_graph(graph: Any, n_samples: int | None, label: str = "graph") -> Sparse:
    """Return a square matrix over the samples as a CSR array."""
    matrix = check_matrix(graph, label)
    size = matrix.shape[0] if n_samples is None else n_samples
    if matrix.shape != (size, size):
        raise ValueError(
            f"{label} has shape {matrix.shape}, but must be ({size}, {size}): "
            "one row and one column for each sample."
        )
    return sparse.csr_array(matrix)


def _frame_values(frame: Any, label: str) -> Matrix:
    if is_polars(frame):
        text = [n for n, t in frame.schema.items() if not (t.is_numeric() or str(t) == "Boolean")]
    else:
        text = [n for n, t in frame.dtypes.items() if t.kind not in _REAL_KINDS + "c"]
        # A transposed frame holds its numbers as objects.
        if text:
            frame = frame.infer_objects()
            text = [n for n, t in frame.dtypes.items() if t.kind not in _REAL_KINDS + "c"]
    if text:
        raise ValueError(
            f"{label} has {len(text)} column(s) that are not numbers, the first being {text[0]!r}. "
            "Drop or encode them; sample IDs belong in a pandas index."
        )
    if is_polars(frame):
        return frame.to_numpy()
    if all(getattr(dtype, "fill_value", None) == 0 for dtype in frame.dtypes):
        return frame.sparse.to_coo()
    values = frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan) if values.dtype == object else values


def _objects_as_floats(table: np.ndarray, label: str) -> np.ndarray:
    cause = f"{label} holds {table.dtype} values that are not numbers. Drop or encode them."
    if table.dtype != object:
        raise ValueError(cause)
    try:
        return table.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{cause} ({error})") from error


def _canonical(matrix: Any) -> Sparse:
    # Repeated entries of a small integer type would overflow while they are summed.
    converted = sparse.csr_array(matrix.astype(precision_of(matrix), copy=False))
    if not converted.has_canonical_format or not converted.data.all():
        converted = converted.copy()
        converted.sum_duplicates()
        converted.eliminate_zeros()
    return converted


def _check_structure(matrix: Any, label: str) -> None:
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
