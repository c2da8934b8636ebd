"""Read the variables of a MATLAB file of any version into one flat dictionary."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse as sp

from cdmafs._core.arrays import to_dense
from cdmafs._core.exceptions import warn
from cdmafs._core.extras import import_extra
from cdmafs.io._guards import FileError, SizeLimit, checked_csr
from cdmafs.io._mat.v5_check import check_variable, describe_variable, split_v5

# What to call a variable, whether it may be a view, and a function that reads it under its name.
Variable: TypeAlias = tuple[str, bool, Callable[[], dict[str, Any]]]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER_BYTES = 512


def read_arrays(path: Path, limit: SizeLimit, *, are_views_named: bool) -> dict[str, Any]:
    """Return every array of numbers or text, under the name MATLAB would index it by.

    Cells and structs are opened, which gives names such as ``X{2}`` and ``data.labels``. Rows,
    columns and cells of single values come back one-dimensional, and sparse matrices as CSR.
    A variable that cannot be read is left out with a warning, unless it might be a view.
    """
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER_BYTES + len(_HDF5_SIGNATURE))
    # The version in the text header is not reliable, so the signature decides.
    is_hdf5 = _HDF5_SIGNATURE in (start[: len(_HDF5_SIGNATURE)], start[_MATLAB_HEADER_BYTES:])
    variables: dict[str, Any] = {}
    faults = []
    for name, may_be_view, read in (_list_hdf5 if is_hdf5 else _list_v5)(path, limit):
        try:
            variables |= read()
        except (FileError, MemoryError):
            raise
        except Exception as error:  # parsers report damage with nearly every type of exception
            fault = f"{name} is damaged or cannot be read ({str(error) or type(error).__name__})"
            if may_be_view and not are_views_named:
                raise FileError(f"{fault}. To go without it, name the rest with views=.") from error
            faults.append(fault)
    arrays = dict(item for name, value in variables.items() for item in _flatten(name, value))
    if faults and not any(array.ndim == 2 for array in arrays.values()):
        raise FileError(f"{faults[0]}, and no other holds a matrix.")
    for fault in faults:
        warn(f"{path}: {fault}, and is left out.")
    return arrays


# Both formats are first read to a tree, with a dict for a struct, a list for a cell, and None
# for what has no array form.


def _list_v5(path: Path, limit: SizeLimit) -> Iterator[Variable]:
    def convert(value: Any) -> Any:
        if sp.issparse(value):
            limit.claim_array("a sparse matrix", value.shape, n_stored=0)
            return checked_csr(value)
        if type(value) is not np.ndarray:
            return None
        if value.dtype.names:
            records = value.ravel(order="F")
            return [{key: convert(record[key]) for key in value.dtype.names} for record in records]
        if value.dtype == object:
            return [convert(item) for item in value.ravel(order="F")]
        return value

    def load(file: bytes, label: str = "") -> dict[str, Any]:
        if label:
            check_variable(file, limit, label)
        found = scipy.io.loadmat(io.BytesIO(file))
        return {name: convert(value) for name, value in found.items() if not name.startswith("__")}

    if (files := split_v5(content := path.read_bytes())) is None:
        yield "the file", True, load(content).copy
    for number, file in enumerate(files or (), start=1):
        name, may_be_view = describe_variable(file, len(content))
        if name != "":  # the nameless variable holds the workings of MATLAB's objects
            label = f"variable {repr(name) if name else number}"
            yield label, may_be_view, partial(load, file, label)


def _list_hdf5(path: Path, limit: SizeLimit) -> Iterator[Variable]:
    h5py = import_extra("h5py", "Reading a MATLAB v7.3 file")

    def load(dataset: Any) -> np.ndarray:
        limit.claim_array(dataset.name, dataset.shape[::-1], dataset.dtype.itemsize)
        return np.asarray(dataset[()])

    def convert_sparse(group: Any) -> sp.csr_array:
        starts = load(group["jc"]).ravel()
        shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
        limit.claim_array(group.name, shape, n_stored=0)
        if "data" not in group:
            return sp.csr_array(shape)
        parts = (load(group["data"]).ravel(), load(group["ir"]).ravel(), starts)
        return checked_csr(sp.csc_array(parts, shape=shape))

    def convert(node: Any) -> Any:
        if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
            return None
        if "MATLAB_sparse" in node.attrs:
            return convert_sparse(node)
        if isinstance(node, h5py.Group):
            # HDF5 sorts its members by name; the attribute keeps the order of a struct's fields.
            fields = [b"".join(field).decode() for field in node.attrs.get("MATLAB_fields", [])]
            return {key: convert(node[key]) for key in fields or node if not key.startswith("#")}
        values = load(node)
        if h5py.check_ref_dtype(node.dtype):
            return [convert(node.file[reference]) for reference in values.flat]
        # MATLAB writes column by column, so HDF5 holds the transpose.
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            rows = np.atleast_2d(values.T).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        return values.T

    with h5py.File(path, "r") as file:
        for name in (name for name in file if not name.startswith("#")):
            read = partial(lambda key: {key: convert(file[key])}, name)
            yield f"variable {name!r}", _may_be_view(file, name), read


def _may_be_view(file: Any, name: str) -> bool:
    try:
        node = file[name]
        if not hasattr(node, "dtype") or node.dtype.hasobject:  # sparse, a struct or a cell
            return True
        is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
        return not is_text and node.dtype.kind in "biuf" and min(node.shape) > 1
    except (AttributeError, KeyError, OSError, TypeError, ValueError):
        return True


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _flatten(f"{name}.{field}", item)
    elif isinstance(value, list):
        if len(value) == 1:
            yield from _flatten(name, value[0])
        elif (vector := _join_scalars(value)) is not None:
            yield from _flatten(name, vector)
        else:
            for position, item in enumerate(value, start=1):
                yield from _flatten(f"{name}{{{position}}}", item)
    elif value is not None and 0 not in value.shape and value.dtype.kind in "biufcU":
        if value.ndim < 2 or (value.ndim == 2 and 1 in value.shape):
            value = to_dense(value).ravel()
        if value.dtype.kind == "U":
            # The rows of a character matrix are padded to one length.
            value = np.char.rstrip(value)
        yield name, value.astype(value.dtype.newbyteorder("="), copy=False)


def _join_scalars(cell: list[Any]) -> np.ndarray | None:
    """Make one vector of a cell of single strings or numbers; an empty entry is an empty string."""
    if cell and all(item is None or (type(item) is np.ndarray and item.size <= 1) for item in cell):
        return np.array(["" if item is None or not item.size else item.item() for item in cell])
    return None
