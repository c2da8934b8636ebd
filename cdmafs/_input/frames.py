"""Take the numbers out of a pandas or polars data frame, however it holds them."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cdmafs._core.arrays import SPARSE_DENSITY, precision_of
from cdmafs._core.types import Matrix
from cdmafs._input.matrices import is_pandas, is_polars


def frame_values(frame: Any, label: str) -> Matrix:
    """Return a frame's values, with NaN for any kind of missing value. Sparse stays sparse."""
    if is_polars(frame):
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
    return is_pandas(data) and any(map(_fills_nan, set(data.dtypes)))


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
        objects = column.to_numpy(object)
        is_number = (
            issubclass(one, Real | Decimal | np.bool_) for one in set(map(type, column.dropna()))
        )
        return np.where(column.isna(), np.nan, objects).astype(float) if all(is_number) else None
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
