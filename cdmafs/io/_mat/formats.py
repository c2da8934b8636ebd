"""Read the variables of a MATLAB file of any version into one flat dictionary."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from cdmafs._core.exceptions import import_extra, warn
from cdmafs.io._reading import SizeLimit, checked_csr

_HDF5, _V5_HEADER_BYTES = b"\x89HDF\r\n\x1a\n", 128
# In version 5, the types of element and the classes of matrix.
_MATRIX, _COMPRESSED, _PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINERS, _SPARSE, _OPAQUE, _COMPLEX_FLAG = (1, 2, 3, 16, 17), 5, 17, 0x800


def read_arrays(path: Path, limit: SizeLimit) -> dict[str, Any]:
    """Return every array of numbers or text, under the name MATLAB would index it by.

    Cells and structs are opened, which gives names such as ``X{2}`` and ``data.labels``. Rows,
    columns and cells of single values come back one-dimensional, and sparse matrices as CSR.
    """
    with path.open("rb") as file:  # the version in the text header is not reliable
        is_hdf5 = file.read(520).find(_HDF5) in (0, 512)
    variables = (_read_hdf5 if is_hdf5 else _read_v5)(path, limit)
    return dict(item for name, value in variables.items() for item in _flatten(name, value))


def _read_v5(path: Path, limit: SizeLimit) -> dict[str, Any]:
    content = memoryview(path.read_bytes())
    order, end = {b"IM": "<", b"MI": ">"}.get(bytes(content[126:128])), _V5_HEADER_BYTES
    while order and all(content[:4]) and end < len(content):  # version 4 has no elements
        kind, size = struct.unpack(f"{order}II", bytes(content[end : end + 8]).ljust(8, b"\0"))
        if kind not in (_MATRIX, _COMPRESSED) and 100 * (len(content) - end) < len(content):
            warn(f"{path}: its last {len(content) - end:,} bytes are damaged, and are left out.")
            content = content[:end]
            break
        body, end = content[end + 8 : end + 8 + size], end + 8 + size
        if kind == _COMPRESSED:
            _, body = next(_elements(memoryview(zlib.decompress(body)), order))
        _check_matrix(body, order, limit)
    found = scipy.io.loadmat(io.BytesIO(content))
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the body of each element."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes are packed into the tag
            at, kind, size = at - 4, kind & 0xFFFF, min(kind >> 16, 4)
        if kind != _MATRIX and at + 8 + size > len(data):
            raise ValueError(f"an element declares {size:,} bytes, more than are left")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + -(at + size) % 8


def _check_matrix(body: memoryview, order: str, limit: SizeLimit) -> None:
    """Check the types and sizes that SciPy's compiled reader trusts, and can crash on."""
    if not (parts := list(_elements(body, order))):
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind, types = flags & 0xFF, {own for own, _ in parts}
    # Flags, shape, name and values; two index arrays if sparse; an imaginary part if complex.
    is_short = len(parts) < 4 + 2 * (kind == _SPARSE) + bool(flags & _COMPLEX_FLAG)
    if types - _PLAIN - {_MATRIX} or (kind not in _CONTAINERS and (is_short or _MATRIX in types)):
        raise ValueError("a variable is malformed")
    if kind != _OPAQUE:
        shape = np.frombuffer(parts[1][1], f"{order}i4").tolist()
        limit.claim("a variable", shape, 8 if kind in _CONTAINERS else int(kind != _SPARSE))
    for part in (part for own, part in parts if own == _MATRIX):
        _check_matrix(part, order, limit)


def _read_hdf5(path: Path, limit: SizeLimit) -> dict[str, Any]:
    """Read to a tree, with a dict for a struct, a list for a cell, and None for an object."""
    h5py = import_extra("h5py", "Reading a MATLAB v7.3 file")

    def convert(node: Any) -> Any:
        if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
            return None
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            limit.claim(node.name, shape, n_stored=0)
            parts = tuple(node[key][()].ravel() for key in ("data", "ir", "jc") if key in node)
            return sp.csc_array(parts if "data" in node else shape, shape=shape)
        if isinstance(node, h5py.Group):
            # HDF5 sorts its members by name; the attribute keeps the order of a struct's fields.
            fields = [b"".join(field).decode() for field in node.attrs.get("MATLAB_fields", [])]
            return {key: convert(node[key]) for key in fields or node if not key.startswith("#")}
        if h5py.check_ref_dtype(node.dtype):
            return [convert(node.file[reference]) for reference in node[()].flat]
        values = np.asarray(node[()]).T  # MATLAB writes column by column
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            rows = np.atleast_2d(values).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        return values

    with h5py.File(path, "r") as file:
        limit.claim_group(file)
        return convert(file)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    def is_scalar(one: Any) -> bool:
        return one is None or (type(one) is np.ndarray and one.size < 2 and not one.dtype.hasobject)

    if type(value) is np.ndarray and (value.dtype.names or value.dtype == object):
        items, fields = value.ravel(order="F"), value.dtype.names
        value = [{key: one[key] for key in fields} for one in items] if fields else list(items)
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _flatten(f"{name}.{field}", item)
    elif isinstance(value, list) and value and all(map(is_scalar, value)):
        vector = np.array(["" if one is None or not one.size else one.item() for one in value])
        yield from _flatten(name, vector)
    elif isinstance(value, list):
        for position, item in enumerate(value, start=1):
            yield from _flatten(name + f"{{{position}}}" * (len(value) > 1), item)
    elif (sp.issparse(value) or type(value) is np.ndarray) and 0 not in value.shape:
        value = checked_csr(value)
        if value.ndim < 2 or (value.ndim == 2 and 1 in value.shape):
            value = np.ravel(value.toarray() if sp.issparse(value) else value)
        if value.dtype.kind in "biufcU":  # the rows of a character matrix are padded to one length
            value = np.char.rstrip(value) if value.dtype.kind == "U" else value
            yield name, value.astype(value.dtype.newbyteorder("="), copy=False)
