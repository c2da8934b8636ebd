"""Take the numbers out of a table, and check that a fit can use them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._core.arrays import precision_of, row_chunks, to_dense
from cdmafs._core.types import Indices, Matrix, Sparse
from cdmafs._input.frames import frame_values, has_unstored_nan
from cdmafs._input.matrices import (
    as_table,
    bare,
    column_names,
    loaded,
    row_names,
)

_REAL_KINDS = "biuf"
_COARSEST_ROUNDING = 0.01  # as a share of the widest column's range


def first_unusable(
    values: Matrix, *, allow_missing_samples: bool = False, allow_gaps: bool = False
) -> tuple[int, int] | None:
    """Find the row and column of the first infinity, or else of the first NaN that is not allowed.

    A missing sample is a row that is all NaN, and a gap is any other NaN.
    """
    if _is_surely_finite(values):
        return None
    for test in [np.isinf] if allow_gaps else [np.isinf, np.isnan]:
        counts = _count_per_row(values, test)
        if allow_missing_samples and test is np.isnan:
            counts[counts == values.shape[1]] = 0
        for row in np.flatnonzero(counts)[:1].tolist():
            return row, int(np.argmax(test(to_dense(values[[row]]))))
    return None


def count_missing(values: Matrix) -> Indices:
    """Count the NaN in each row."""
    if _is_surely_finite(values):
        return np.zeros(values.shape[0], dtype=np.intp)
    return _count_per_row(values, np.isnan)


def check_values(table: Any, label: str, impute: str | None) -> tuple[Matrix, Indices]:
    """Return a view's values, once a fit can use them, and each row's count of NaN."""
    values = as_numbers(table, label)
    if _is_surely_finite(values):
        return values, np.zeros(values.shape[0], np.intp)
    n_missing = count_missing(values)
    if place := first_unusable(values, allow_missing_samples=True, allow_gaps=impute is not None):
        is_gap = bool(np.isnan(values[place]))
        raise unusable(table, place, label, is_gap=is_gap, n_missing=n_missing)
    return values, n_missing


def check_matrix(data: Any, label: str) -> Matrix:
    """Return finite floating values, for the functions that take one complete matrix."""
    table = as_table(data, label)
    matrix = as_numbers(loaded(bare(table)), label)
    if place := first_unusable(matrix):
        raise unusable(table, place, label, is_gap=bool(np.isnan(matrix[place])))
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


def unusable(
    table: Any, place: tuple[int, int], label: str, is_gap: bool, n_missing: Indices | None = None
) -> ValueError:
    """Return the error for a NaN or an infinity. Given each row's count of NaN, it offers cures."""
    row, column = (
        at if names is None else next(iter(names[at : at + 1]))
        for at, names in zip(place, (row_names(table), column_names(table)), strict=True)
    )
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


def _is_surely_finite(values: Matrix) -> bool:
    """Test by one sum, which settles the usual case without a temporary array."""
    if values.dtype.kind != "f":
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite((values.data if sparse.issparse(values) else values).sum()))


def _count_per_row(matrix: Matrix, test: np.ufunc) -> np.ndarray:
    """Count the entries of each row that pass `test`, which must be false at zero."""
    if sparse.issparse(matrix):
        rows = np.searchsorted(matrix.indptr, np.flatnonzero(test(matrix.data)), side="right") - 1
        return np.bincount(rows, minlength=matrix.shape[0])
    return np.concatenate([test(matrix[rows]).sum(axis=1) for rows in row_chunks(matrix)])


def as_numbers(table: Any, label: str) -> Matrix:
    """Return the values of a table in memory as a real ndarray or a canonical CSR array.

    Never write to the result.
    """
    table = bare(table)
    if column_names(table) is not None:
        table = frame_values(table, label)
    if table.dtype.kind == "c":
        raise ValueError(f"{label} is complex. Complex data not supported: pass real numbers.")
    if sparse.issparse(table):
        return _canonical(table)
    if table.dtype.kind not in _REAL_KINDS:
        table = _objects_as_floats(table, label)
    if isinstance(table, np.ma.MaskedArray):
        return np.ma.filled(table.astype(precision_of(table)), np.nan)
    return table


def _objects_as_floats(table: np.ndarray, label: str) -> np.ndarray:
    cause = f"{label} holds {table.dtype} values that are not numbers. Drop or encode them."
    if table.dtype != object:
        raise ValueError(cause)
    try:
        return np.where(pd.isna(table), np.nan, table).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{cause} ({error})") from error


def _canonical(matrix: Any) -> Sparse:
    # Repeated entries of a small integer type would overflow while they are summed.
    if matrix.format == "csr":  # `astype` would copy the indices too
        values = matrix.data.astype(precision_of(matrix), copy=False)
        converted = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    else:
        converted = sparse.csr_array(matrix.astype(precision_of(matrix), copy=False))
    if not converted.has_canonical_format or not converted.data.all():
        converted = converted.copy()
        converted.sum_duplicates()
        converted.eliminate_zeros()
    return converted
