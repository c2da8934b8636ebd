"""Check the framing of a MATLAB v5 file.

SciPy's compiled reader trusts each element's type and size, so one damaged byte can crash the
interpreter or claim gigabytes. The values themselves are left to SciPy.
"""

import struct
import zlib
from collections.abc import Iterator

from cdmafs.io._guards import SizeLimit

_HEADER_BYTES = 128
_DESCRIPTION_BYTES = 2048  # enough for a variable's class, shape and name
# A cell, a struct or an illegible part that is a smaller share of its file holds no view.
_LEAST_VIEW_SHARE = 0.01
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}

# Types of element
_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}

# Classes of matrix
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX_FLAG = 0x800


def split_v5(content: bytes) -> list[bytes] | None:
    """Return each variable as a file of its own, or None for version 4, which has no elements."""
    if len(content) < _HEADER_BYTES and 0 not in content[:4]:
        raise ValueError("it ends inside its header")
    order = _BYTE_ORDERS.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None or 0 in content[:4]:
        return None
    files: list[bytes] = []
    position = _HEADER_BYTES
    while position < len(content):
        kind, size = struct.unpack(f"{order}II", content[position : position + 8].ljust(8, b"\0"))
        # Without a valid tag nothing says where the next variable starts, so this is the last.
        end = position + 8 + size if kind in (_MATRIX, _COMPRESSED) else len(content)
        files.append(content[:_HEADER_BYTES] + content[position:end])
        position = end
    return files


def check_variable(file: bytes, limit: SizeLimit, name: str) -> None:
    """Raise if the one variable in a file is malformed or too large."""
    order = _BYTE_ORDERS[file[_HEADER_BYTES - 2 : _HEADER_BYTES]]
    kind, size = struct.unpack_from(f"{order}II", file, _HEADER_BYTES)
    body = memoryview(file)[_HEADER_BYTES + 8 :]
    if kind in (_MATRIX, _COMPRESSED) and size > len(body):
        raise ValueError(f"it declares {size:,} bytes, more than are left")
    if kind == _COMPRESSED:
        kind, body = next(_elements(memoryview(zlib.decompress(body)), order))
    if kind != _MATRIX:
        raise ValueError("it is not an array")
    _check_matrix(body, order, limit, name)


def describe_variable(file: bytes, whole_size: int) -> tuple[str | None, bool]:
    """Return the name of a file's one variable, if it is legible, and whether it may be a view."""
    order = _BYTE_ORDERS[file[_HEADER_BYTES - 2 : _HEADER_BYTES]]
    is_large = len(file) - _HEADER_BYTES > _LEAST_VIEW_SHARE * whole_size
    try:
        start = file[_HEADER_BYTES : _HEADER_BYTES + _DESCRIPTION_BYTES]
        if struct.unpack_from(f"{order}I", start)[0] == _COMPRESSED:
            start = zlib.decompressobj().decompress(start[8:], _DESCRIPTION_BYTES)
        if struct.unpack_from(f"{order}I", start)[0] != _MATRIX:
            raise ValueError
        parts = _elements(memoryview(start)[8:], order)
        array_class = struct.unpack_from(f"{order}I", next(parts)[1])[0] & 0xFF
        if array_class == _OPAQUE:
            return bytes(next(parts)[1]).decode("latin-1"), False
        shape = [extent for (extent,) in struct.iter_unpack(f"{order}i", next(parts)[1])]
        is_matrix = _SPARSE <= array_class < _FUNCTION and min(shape) > 1
        may_be_view = is_matrix or (array_class in (_CELL, _STRUCT) and is_large)
        return bytes(next(parts)[1]).decode("latin-1"), may_be_view
    except (StopIteration, ValueError, struct.error, zlib.error):
        return None, is_large


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the body of each element."""
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:
            # Up to four bytes are packed into the tag.
            yield kind & 0xFFFF, data[position + 4 : position + 8][: kind >> 16]
            size = 0
        elif kind != _MATRIX and position + 8 + size > len(data):
            raise ValueError(f"an element declares {size:,} bytes, more than are left")
        else:
            yield kind, data[position + 8 : position + 8 + size]
        position += 8 + size + -size % 8


def _check_matrix(body: memoryview, order: str, limit: SizeLimit, name: str) -> None:
    parts = list(_elements(body, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    array_class = flags & 0xFF
    if array_class in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
        is_sound = all(kind in _PLAIN or kind == _MATRIX for kind, _ in parts)
    else:
        # Flags, shape, name and values; two index arrays if sparse; an imaginary part if complex.
        n_parts = 4 + 2 * (array_class == _SPARSE) + bool(flags & _COMPLEX_FLAG)
        is_sound = len(parts) >= n_parts and all(kind in _PLAIN for kind, _ in parts)
    if not is_sound:
        raise ValueError("it is malformed")
    if array_class != _OPAQUE:
        shape = [extent for (extent,) in struct.iter_unpack(f"{order}i", parts[1][1])]
        itemsize = 8 if array_class in (_CELL, _STRUCT, _OBJECT) else 1
        limit.claim_array(name, shape, itemsize, n_stored=0 if array_class == _SPARSE else None)
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, order, limit, name)
