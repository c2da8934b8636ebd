"""The types that one matrix may have, and how its numbers and labels are taken out."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import precision_of
from cdmafs._core.types import Matrix, Sparse
from cdmafs._input.sparse_structure import check_structure

_REAL_KINDS = "biuf"


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    """A matrix with samples in rows, and whatever names its source gives. It needs no pandas."""

    values: Any
    feature_names: list[str] | None = None
    sample_ids: list[str] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return self.values.shape


def is_pandas(data: Any) -> bool:
    """Tell a pandas data frame, without importing pandas."""
    return isinstance(data, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_polars(data: Any) -> bool:
    """Tell a polars data frame, without importing polars."""
    return isinstance(data, getattr(sys.modules.get("polars"), "DataFrame", ()))


def column_names(data: Any) -> list[Any] | None:
    """Return a table's column names, if it has any."""
    if isinstance(data, LabelledMatrix):
        return data.feature_names
    return list(data.columns) if is_pandas(data) or is_polars(data) else None


def row_names(data: Any) -> list[Any] | None:
    """Return a table's sample IDs, if it has any."""
    if isinstance(data, LabelledMatrix):
        return data.sample_ids
    return data.index.tolist() if is_pandas(data) else None


def as_table(data: Any, label: str) -> Any:
    """Return `data` as something with rows and columns, in the caller's own type if it has one."""
    if isinstance(data, LabelledMatrix):
        return replace(data, values=as_table(data.values, label))
    if sparse.issparse(data):
        check_structure(data, label)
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
    if isinstance(table, LabelledMatrix):
        table = table.values
    elif column_names(table) is not None:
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
