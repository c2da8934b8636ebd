"""Take the numbers out of a pandas or polars data frame, however it holds them."""

import sys
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import SPARSE_DENSITY, precision_of
from cdmafs._core.types import Matrix
from cdmafs._input.matrices import is_instance, is_pandas, is_polars

_NUMERIC_KINDS = "biufc"


def frame_values(frame: Any, label: str) -> Matrix:
    """Return a frame's values, with NaN for any kind of missing value. Sparse stays sparse."""
    if is_polars(frame):
        columns: list[Any] = [_polars_numbers(column) for column in frame.get_columns()]
        _refuse_text(columns, frame.columns, label)
        return np.array(columns).T
    if all(isinstance(kind, np.dtype) and kind.kind in _NUMERIC_KINDS for kind in frame.dtypes):
        values = frame.to_numpy()
        return frame.to_numpy(np.float64) if values.dtype == object else values
    columns = [_pandas_numbers(column) for _, column in frame.items()]
    _refuse_text(columns, frame.columns, label)
    if all(isinstance(column, np.ndarray) for column in columns):
        return np.column_stack(columns)
    return _join_sparse(columns, len(frame))


def has_unstored_nan(data: Any) -> bool:
    """Tell whether `data` is a pandas frame with sparse columns whose fill value is NaN."""
    return is_pandas(data) and any(map(_fills_nan, set(data.dtypes)))


def _pandas_numbers(column: Any) -> Any:
    """Return a column as an ndarray or a sparse array of pandas, or None if it holds text."""
    kind = column.dtype
    if kind.kind in _NUMERIC_KINDS:
        if isinstance(kind, np.dtype):
            return column.to_numpy()
        if _is_sparse(kind):
            return column.array if _fills_nan(kind) or kind.fill_value == 0 else column.to_numpy()
        return column.to_numpy(precision_of(column), na_value=np.nan)
    if kind.kind in "mM":
        return None
    return _numbers_among(np.where(column.isna(), None, column.to_numpy(object)))


def _polars_numbers(column: Any) -> np.ndarray | None:
    polars, kind = sys.modules["polars"], column.dtype
    if kind == polars.Object:
        return _numbers_among(column.to_list())
    if kind in (polars.Categorical, polars.Enum):  # polars holds every category as text
        numbers = column.cast(polars.String).cast(polars.Float64, strict=False)
        return numbers.to_numpy() if numbers.null_count() == column.null_count() else None
    if kind.is_float() or (kind.is_integer() and not str(kind).endswith("128")):
        return column.to_numpy()
    if kind.is_numeric() or kind in (polars.Boolean, polars.Null):
        return column.cast(polars.Float64).to_numpy()
    return None


def _numbers_among(objects: Any) -> np.ndarray | None:
    kinds = set(map(type, objects)) - {type(None)}
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        return np.array([np.nan if one is None else one for one in objects], np.float64)
    return None


def _refuse_text(columns: Sequence[Any], names: Sequence[Any], label: str) -> None:
    if text := [name for name, column in zip(names, columns, strict=True) if column is None]:
        raise ValueError(
            f"{label} has {len(text)} column(s) that are not numbers, the first being {text[0]!r}. "
            "Drop or encode them; sample IDs belong in a pandas index."
        )


def _join_sparse(columns: list[Any], n_rows: int) -> Matrix:
    """Join columns, of which some are sparse."""
    unsure = [one for one in columns if _fills_nan(one.dtype)]
    keeps_nan = bool(unsure) and not _stands_for_zero(unsure, n_rows)
    rows, entries = [], []
    for column in columns:
        if _is_sparse(column.dtype) and not (keeps_nan and _fills_nan(column.dtype)):
            rows.append(column.sp_index.indices)
            entries.append(column.sp_values)
        else:
            dense = np.asarray(column)
            rows.append(np.flatnonzero(dense).astype(np.int32))
            entries.append(dense[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    parts = np.concatenate(entries), np.concatenate(rows), starts
    return sparse.csc_array(parts, shape=(n_rows, len(columns)))


def _stands_for_zero(columns: Sequence[Any], n_rows: int) -> bool:
    """Tell whether a fill value of NaN replaces the zeros of a sparse matrix.

    pandas 3 fills a frame so when it is made from one. No zero is then stored, and the rest is
    either mostly empty or counts from 1. Otherwise the NaN are missing values.
    """
    stored = np.concatenate([column.sp_values for column in columns])
    is_thin = len(stored) <= SPARSE_DENSITY * n_rows * len(columns)
    is_counts = stored.min(initial=2) == 1 and (stored == np.round(stored)).all()
    return bool(stored.all() and (is_thin or is_counts))


def _is_sparse(kind: Any) -> bool:
    return is_instance(kind, "pandas", "SparseDtype")


def _fills_nan(kind: Any) -> bool:
    return _is_sparse(kind) and bool(sys.modules["pandas"].isna(kind.fill_value))
