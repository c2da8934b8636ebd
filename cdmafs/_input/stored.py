"""Matrices that are not in memory: Dask arrays, and arrays in HDF5 files or zarr stores."""

import uuid
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.lazy import FILE_READER
from cdmafs._core.exceptions import import_extra
from cdmafs._core.types import Indices
from cdmafs._input.matrices import is_dask, is_sparse_on_disk

_VALUES_PER_READ = 2**22
# Until its values are counted, a sparse matrix is taken to store one in this many.
_SPARSE_GUESS = 8


def as_dask(data: Any) -> Any:
    """Return a lazy matrix as a Dask array whose chunks have known sizes."""
    if is_dask(data):
        return data
    module = import_extra("dask.array", "A lazy view")
    (n, width), is_sparse = data.shape, is_sparse_on_disk(data)
    height = max(1, _VALUES_PER_READ * (_SPARSE_GUESS if is_sparse else 1) // width)
    if is_sparse and data.format == "csc":
        height = n  # reading any of its rows reads them all
    elif not is_sparse and data.chunks:
        height += -height % data.chunks[0]
    empty: Any = sparse.csr_matrix if is_sparse else np.empty
    return module.map_blocks(
        lambda block_info=None: data[slice(*block_info[None]["array-location"][0])],
        name=f"{FILE_READER}-{uuid.uuid4().hex}",
        chunks=module.core.normalize_chunks((height, -1), data.shape),
        meta=empty((0, 0), dtype=data.dtype),
        dtype=data.dtype,
    )


def take_lazily(data: Any, columns: Indices) -> Any:
    """Return some columns of a lazy matrix, as a Dask array."""
    empty = empty_chunk(array := as_dask(data))
    if array.numblocks[1] > 1 and isinstance(empty, np.ndarray) and all(array.chunks[1]):
        return array[:, columns]  # which reads no chunk in vain
    # Dask's own indexing cannot join sparse or empty chunks. Here each row of chunks is one task.
    blockwise, take = import_extra("dask.array", "A lazy view").blockwise, partial(_take, columns)
    return blockwise(take, "ik", array, "ij", new_axes={"k": len(columns)}, meta=empty)


def _take(columns: Indices, chunks: list[Any]) -> Any:
    if not sparse.issparse(first := chunks[0]):
        return (first if len(chunks) == 1 else np.concatenate(chunks, axis=1))[:, columns]
    if len(chunks) > 1 or first.format not in ("csr", "csc"):
        return type(first)(sparse.hstack(chunks, format="csr")[:, columns])
    return first[:, columns]


def empty_chunk(array: Any) -> Any:
    """Return an empty matrix of the type that a Dask array declares for its chunks."""
    return import_extra("dask.array.utils", "A lazy view").meta_from_array(array)
