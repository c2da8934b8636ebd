"""The types that one matrix may have, and how its labels are taken out."""

import importlib.util
import sys
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cdmafs._compute.cluster import dask_settings
from cdmafs._system.pools import is_forked


class UnknownTypeError(TypeError, ValueError):
    """An object cannot be a view. Callers may catch it as either kind of error."""


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    """A matrix with samples in rows, and whatever names its source gives."""

    values: Any
    feature_names: list[Any] | None = None
    sample_ids: list[Any] | None = None
    source: Any = field(default=None, kw_only=True)  # the caller's object, if it was taken from one
    second_names: np.ndarray | None = field(default=None, kw_only=True)  # such as gene symbols

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return self.values.shape


def instance_test(*classes: str) -> Callable[[Any], bool]:
    """Return a test for classes of optional packages, which does not import the packages."""
    places = [name.rsplit(".", 1) for name in classes]
    return lambda data: any(isinstance(data, getattr(sys.modules.get(m), c, ())) for m, c in places)


is_pandas = instance_test("pandas.DataFrame")
is_polars = instance_test("polars.DataFrame")
is_arrow = instance_test("pyarrow.Table", "pyarrow.RecordBatch")
is_xarray = instance_test("xarray.DataArray")
is_anndata = instance_test("anndata.AnnData")
is_dask = instance_test("dask.array.Array")
is_dense_on_disk = instance_test("h5py.Dataset", "zarr.Array")


def is_sparse_on_disk(data: Any) -> bool:
    """Tell whether `data` is anndata's handle to a stored sparse matrix."""
    return hasattr(data, "to_memory") and getattr(data, "format", None) in ("csr", "csc")


def is_lazy(data: Any) -> bool:
    """Tell whether a matrix's values are yet to be read or computed."""
    return is_dask(data) or is_dense_on_disk(data) or is_sparse_on_disk(data)


def loaded(data: Any) -> Any:
    """Return a matrix in memory."""
    if is_dask(data):
        return data.compute(**_dask_options())
    return data.to_memory() if is_sparse_on_disk(data) else data[...] if is_lazy(data) else data


def column_names(data: Any) -> list[Any] | None:
    """Return a table's column names, if it has any."""
    if isinstance(data, LabelledMatrix):
        return data.feature_names
    return list(data.columns) if is_pandas(data) or is_polars(data) else None


def feature_names(table: Any) -> np.ndarray:
    """Name a table's columns: as it does itself, or x0, x1 and so on."""
    names = column_names(table)
    if names is None:
        return generic_names(table.shape[1])
    return np.array([str(name) for name in names], dtype=object)


def shown_features(table: Any) -> np.ndarray:
    """Return the names to show for a table's columns: their second names, if they have any."""
    second = getattr(table, "second_names", None)
    return feature_names(table) if second is None else second


def annotated_matrix(adata: Any, values: Any) -> LabelledMatrix:
    """Label values as an AnnData object does. CELLxGENE keeps gene symbols in ``feature_name``."""
    names, symbols = list(adata.var_names), None
    if "feature_name" in adata.var.columns:
        pairs = zip(np.asarray(adata.var["feature_name"], object), names, strict=True)
        symbols = np.array([str(name if pd.isna(s) or s == "" else s) for s, name in pairs], object)
    return LabelledMatrix(values, names, list(adata.obs_names), source=adata, second_names=symbols)


def generic_names(count: int) -> np.ndarray:
    """Name columns as scikit-learn does."""
    return np.array([f"x{column}" for column in range(count)], dtype=object)


def row_names(data: Any) -> Any:
    """Return a table's sample IDs, if it has any."""
    if isinstance(data, LabelledMatrix):
        return data.sample_ids
    return data.index if is_pandas(data) else None


def as_table(data: Any, label: str) -> Any:
    """Return `data` as something with rows and columns, in the caller's own type if it has one."""
    data = _with_labels(data, label)
    if isinstance(data, LabelledMatrix):
        return replace(data, values=as_table(data.values, label))
    if is_dask(data):
        if np.isnan(data.shape).any():
            with dask_settings(_dask_options()):
                data = data.copy().compute_chunk_sizes()
    elif is_lazy(data):  # without Dask, a stored matrix can only be read whole
        data = data if importlib.util.find_spec("dask") else loaded(data)
    elif sparse.issparse(data):
        _check_structure(data, label)
    elif column_names(data) is None:
        data = _as_array(data, label)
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


def bare(table: Any) -> Any:
    """Return a labelled matrix's values, or any other table as it is."""
    return table.values if isinstance(table, LabelledMatrix) else table


def _with_labels(data: Any, label: str) -> Any:
    """Keep the labels of the containers that would lose them as arrays."""
    if is_anndata(data):
        if (values := data.X) is None:
            raise ValueError(f"{label} is an AnnData object with no values in X.")
        return annotated_matrix(data, values)
    if is_xarray(data) and data.ndim == 2:
        ids, names = (_labels_along(data, dim) for dim in data.dims)
        return LabelledMatrix(data.data, names, ids, source=data)
    if is_arrow(data):
        frame = data.to_pandas()
        ids = None if isinstance(frame.index, pd.RangeIndex) else list(frame.index)
        return LabelledMatrix(frame, list(frame.columns), ids, source=data)
    kind = type(data)
    is_frame = all(hasattr(kind, name) for name in ("columns", "index", "__array__"))
    if is_frame and not is_pandas(data):  # as those of Dask and Modin are
        return LabelledMatrix(np.asarray(data), list(data.columns), np.asarray(data.index).tolist())
    return data


def _labels_along(array: Any, dim: Any) -> list[Any] | None:
    """Return an xarray dimension's own coordinate, or else its first of distinct strings."""
    if dim in array.coords:
        return array[dim].to_index().tolist()
    for coordinate in array.coords.values():
        if coordinate.dims == (dim,) and coordinate.dtype.kind in "OUT":
            labels = coordinate.to_numpy().tolist()
            if len(set(labels)) == len(labels):
                return labels
    return None


def _as_array(data: Any, label: str) -> Any:
    if isinstance(data, np.ma.MaskedArray):
        return data
    if hasattr(type(data), "tocsr"):  # an array of the pydata `sparse` package
        return data.tocsr()
    # NumPy would walk through anything that can be indexed, which may never end.
    is_array = hasattr(type(data), "__array__") or hasattr(data, "__array_interface__")
    if not (is_array or isinstance(data, Sequence | Number)) or isinstance(data, str | bytes):
        raise UnknownTypeError(
            f"{label} is of type {type(data).__name__}, which is no table of numbers. Pass an "
            "array, a sparse matrix, a data frame, an AnnData object, an xarray or a Dask array."
        )
    for row in data if isinstance(data, list | tuple) else ():
        is_row = isinstance(row, Sequence | Number | None) or hasattr(type(row), "__array__")
        if isinstance(row, str) or not is_row:
            return _as_array(row, f"An item of {label}")
    try:
        return np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{label} has rows of unequal length. Pass a full table.") from error


def _dask_options() -> dict[str, Any]:
    """Avoid Dask's shared pool of threads where a fork has left it without any."""
    return {"scheduler": "synchronous"} if is_forked() else {}


def _check_structure(matrix: Any, label: str) -> None:
    """Refuse index arrays that SciPy's compiled routines, and ours, would follow out of bounds."""
    try:
        if matrix.format == "coo":
            sparse.coo_array((matrix.data, matrix.coords), matrix.shape)
        elif matrix.format not in ("dia", "dok"):
            # The check may replace the arrays of the matrix that it is called on.
            (matrix.tocsr() if matrix.format == "lil" else copy(matrix)).check_format()
    except ValueError as error:
        raise ValueError(
            f"{label} is a malformed {matrix.format} matrix ({error}). Build it again."
        ) from error
