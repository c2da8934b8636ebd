"""Take the numbers out of a table, and check that a fit can use them."""

from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._core.arrays import SPARSE_DENSITY, precision_of, row_chunks, to_dense
from cdmafs._core.types import Indices, Matrix, Sparse
from cdmafs._input import matrices
from cdmafs._input.matrices import as_table, bare, column_names, loaded, row_names
from cdmafs._kernels.rows import is_canonical

_REAL_KINDS = "biuf"
_COARSEST_ROUNDING = 0.01  # as a share of the widest column's range

Fault: TypeAlias = tuple[bool, int, int]  # whether it is NaN and not infinite, its row, its column


def as_numbers(table: Any, label: str, n_threads: int = 1) -> Matrix:
    """Return the values of a table in memory as a real ndarray or a canonical CSR array.

    Never write to the result.
    """
    table = bare(table)
    if column_names(table) is not None:
        table = _frame_values(table, label)
    if table.dtype.kind == "c":
        raise ValueError(f"{label} is complex. Complex data not supported: pass real numbers.")
    if sparse.issparse(table):
        return _canonical(table, n_threads)
    if table.dtype.kind not in _REAL_KINDS:
        table = _objects_as_floats(table, label)
    if isinstance(table, np.ma.MaskedArray):
        return np.ma.filled(table.astype(precision_of(table)), np.nan)
    return table


def inspect_values(values: Matrix, impute: str | None) -> tuple[list[Fault], Indices]:
    """Return the first infinity and the first gap that may not be filled, and each row's NaN count.

    A row that is all NaN is a missing sample, and a gap is any other NaN.
    """
    with np.errstate(over="ignore", invalid="ignore"):  # one sum settles the usual case
        entries = values.data if sparse.issparse(values) else values
        if values.dtype.kind != "f" or np.isfinite(entries.sum()):
            return [], np.zeros(values.shape[0], np.int32)
    n_missing = _count_per_row(values, np.isnan).astype(np.int32)
    has_gap = (n_missing % values.shape[1] > 0) & (impute is None)
    faults = [
        (test is np.isnan, row, int(np.argmax(test(to_dense(values[[row]])))))
        for test, rows in ((np.isinf, _count_per_row(values, np.isinf)), (np.isnan, has_gap))
        for row in np.flatnonzero(rows)[:1].tolist()
    ]
    return faults, n_missing


def check_values(table: Any, label: str, impute: str | None) -> tuple[Matrix, Indices]:
    """Return a view's values, once a fit can use them, and each row's count of NaN."""
    faults, n_missing = inspect_values(values := as_numbers(table, label), impute)
    if faults:
        raise unusable(table, min(faults), label, n_missing)
    return values, n_missing


def check_matrix(data: Any, label: str) -> Matrix:
    """Return finite floating values, for the functions that take one complete matrix."""
    table = as_table(data, label)
    faults, n_missing = inspect_values(matrix := as_numbers(loaded(bare(table)), label), None)
    if faults or n_missing.any():
        raise unusable(table, min(faults, default=(True, int(n_missing.argmax()), 0)), label)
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
    columns = survey(matrix, 1)
    low, high = columns.least / 2, columns.greatest / 2
    size, spread = np.maximum(high, -low)[high > low].max(initial=0), (high - low).max()
    if size * np.finfo(dtype).eps / _COARSEST_ROUNDING > spread:
        raise ValueError(
            f"{label} has values near {2 * size:.3g} that vary by only {2 * spread:.3g}, which "
            f"the approximate algorithm would lose in {np.dtype(dtype).name}. Subtract the "
            'columns\' means, or set scaling="standard".'
        )


def check_graph(graph: Any, n_samples: int | None, label: str = "graph") -> Sparse:
    """Return a square matrix over the samples as a CSR array."""
    matrix = check_matrix(graph, label)
    size = matrix.shape[0] if n_samples is None else n_samples
    if matrix.shape != (size, size):
        raise ValueError(
            f"{label} has shape {matrix.shape}, but must be ({size}, {size}): "
            "one row and one column for each sample. Cross-validation cuts only the rows of a "
            "matrix, so give it labels, which it splits with the samples."
        )
    return sparse.csr_array(matrix)


def unusable(table: Any, found: Fault, label: str, n_missing: Indices | None = None) -> ValueError:
    """Return the error for a NaN or an infinity. Given each row's count of NaN, it offers cures."""
    is_gap, row, column = found
    if (ids := row_names(table)) is not None:
        row = next(iter(ids[row : row + 1]))
    column = names[column] if (names := column_names(table)) else column
    fault = f"{label} has {'NaN' if is_gap else 'an infinity'} at row {row!r}, column {column!r}"
    if not is_gap or n_missing is None:
        return ValueError(f"{fault}. Replace it with a finite number.")
    fault += f" ({n_missing[n_missing < table.shape[1]].sum()} in all)."
    if has_unstored_nan(table):
        fault += " If the frame's unstored values are zeros, call fillna(0) on it. Otherwise:"
    return ValueError(
        f'{fault} Set impute="min" for a 0/1 table such as mutations, or for values below the '
        'limit of detection. Set impute="mean" for measurements that are missing at random. Only '
        "a row that is all NaN counts as a missing sample."
    )


def _count_per_row(matrix: Matrix, test: np.ufunc) -> np.ndarray:
    """Count the entries of each row that pass `test`, which must be false at zero."""
    if sparse.issparse(matrix):
        rows = np.searchsorted(matrix.indptr, np.flatnonzero(test(matrix.data)), side="right") - 1
        return np.bincount(rows, minlength=matrix.shape[0])
    return np.concatenate([test(matrix[rows]).sum(axis=1) for rows in row_chunks(matrix)])


def _objects_as_floats(table: np.ndarray, label: str) -> np.ndarray:
    cause = f"{label} holds {table.dtype} values that are not numbers. Drop or encode them."
    if table.dtype != object:
        raise ValueError(cause)
    try:
        return np.where(pd.isna(table), np.nan, table).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{cause} ({error})") from error


def _canonical(matrix: Any, n_threads: int) -> Sparse:
    # Repeated entries of a small integer type would overflow while they are summed.
    if matrix.format == "csr":  # `astype` would copy the indices too
        values = matrix.data.astype(precision_of(matrix), copy=False)
        converted = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    else:
        converted = sparse.csr_array(matrix.astype(precision_of(matrix), copy=False))
    if not is_canonical(converted, n_threads):
        converted = converted.copy()
        converted.sum_duplicates()
        converted.eliminate_zeros()
    return converted


def _frame_values(frame: Any, label: str) -> Matrix:
    """Return a frame's values, with NaN for any kind of missing value. Sparse stays sparse."""
    if matrices.is_polars(frame):
        frame = pd.DataFrame({one.name: _from_polars(one) for one in frame}, copy=False)
    if all(isinstance(kind, np.dtype) and kind.kind in "biufc" for kind in frame.dtypes):
        values = frame.to_numpy()
        return frame.to_numpy(np.float64) if values.dtype == object else values
    columns = [_numbers(column) for _, column in frame.items()]
    if text := [name for name, column in zip(frame, columns, strict=True) if column is None]:
        raise ValueError(
            f"{label} has {len(text)} column(s) that are not numbers, the first being {text[0]!r}. "
            "Drop or encode them; sample IDs belong in a pandas index."
        )
    if all(isinstance(column, np.ndarray) for column in columns):
        return np.column_stack(columns)
    return _join_sparse(columns, len(frame))


def has_unstored_nan(data: Any) -> bool:
    """Tell whether `data` is a pandas frame with sparse columns whose fill value is NaN."""
    return matrices.is_pandas(data) and any(map(_fills_nan, set(data.dtypes)))


def _from_polars(column: Any) -> np.ndarray:
    kind = str(column.dtype)
    if kind.startswith(("Categorical", "Enum")) or kind.endswith("128"):
        # polars holds every category as text, and NumPy has no integers of 128 bits.
        numbers = column.cast(str).cast(float, strict=False)
        column = numbers if numbers.null_count() == column.null_count() else column
    return column.to_numpy()


def _numbers(column: pd.Series) -> Any:
    """Return a column as an ndarray or a sparse array of pandas, or None if it holds text."""
    kind = column.dtype
    if kind.kind not in "biufc":
        types = set(map(type, column.dropna()))
        if not all(issubclass(one, Real | Decimal | np.bool_) for one in types):
            return None
        return np.where(column.isna(), np.nan, column.to_numpy(object)).astype(float)
    if isinstance(kind, pd.SparseDtype) and (_fills_nan(kind) or kind.fill_value == 0):
        return column.array
    if isinstance(kind, np.dtype | pd.SparseDtype):
        return column.to_numpy()
    return column.to_numpy(precision_of(column), na_value=np.nan)


def _join_sparse(columns: list[Any], n_rows: int) -> Matrix:
    """Join columns, of which some are sparse.

    pandas 3 fills a frame with NaN when it is made from a sparse matrix. No zero is then stored,
    and the rest is either mostly empty or counts from 1. Otherwise the NaN are missing values.
    """
    unsure = [column.sp_values for column in columns if _fills_nan(column.dtype)]
    stored = np.concatenate(unsure or [[]])
    is_counts = stored.min(initial=2) == 1 and (stored == np.round(stored)).all()
    is_zero = stored.all() and (is_counts or len(stored) <= SPARSE_DENSITY * n_rows * len(unsure))
    rows, entries = [], []
    for column in columns:
        is_ready = hasattr(column, "sp_index") and (is_zero or not _fills_nan(column.dtype))
        rows.append(column.sp_index.indices if is_ready else np.flatnonzero(np.asarray(column)))
        entries.append(column.sp_values if is_ready else np.asarray(column)[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    parts = np.concatenate(entries), np.concatenate(rows, dtype=np.int32), starts
    return sparse.csc_array(parts, shape=(n_rows, len(columns)))


def _fills_nan(kind: Any) -> bool:
    return isinstance(kind, pd.SparseDtype) and bool(pd.isna(kind.fill_value))
