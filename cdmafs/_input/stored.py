"""Matrices that are not in memory: Dask arrays, and arrays in HDF5 files or zarr stores."""

import uuid
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.extras import import_extra, is_instance
from cdmafs._core.types import Indices
from cdmafs._system.forks import is_forked

_VALUES_PER_READ = 2**22
# Until its values are counted, a sparse matrix is taken to store one in this many.
_SPARSE_GUESS = 8
_READER = "cdmafs-read"


def is_dask(data: Any) -> bool:
    """Tell whether `data` is a Dask array."""
    return is_instance(data, "dask.array", "Array")


def is_dense_on_disk(data: Any) -> bool:
    """Tell whether `data` is an HDF5 dataset or a zarr array."""
    return is_instance(data, "h5py", "Dataset") or is_instance(data, "zarr", "Array")


def is_sparse_on_disk(data: Any) -> bool:
    """Tell whether `data` is anndata's handle to a stored sparse matrix."""
    return hasattr(data, "to_memory") and getattr(data, "format", None) in ("csr", "csc")


def is_lazy(data: Any) -> bool:
    """Tell whether a matrix's values are yet to be read or computed."""
    return is_dask(data) or is_dense_on_disk(data) or is_sparse_on_disk(data)


def loaded(data: Any) -> Any:
    """Return a matrix in memory."""
    if is_dask(data):
        with _usable_scheduler():
            return data.compute()
    return data.to_memory() if is_sparse_on_disk(data) else data[...] if is_lazy(data) else data


def as_dask(data: Any) -> Any:
    """Return a lazy matrix as a Dask array whose chunks have known sizes."""
    if is_dask(data):
        with _usable_scheduler():
            return data.copy().compute_chunk_sizes() if np.isnan(data.shape).any() else data
    module = import_extra("dask.array", "A lazy view")
    (n, width), is_sparse = data.shape, is_sparse_on_disk(data)
    height = max(1, _VALUES_PER_READ * (_SPARSE_GUESS if is_sparse else 1) // width)
    if is_sparse and data.format == "csc":
        height = n  # reading any of its rows reads them all
    elif not is_sparse and data.chunks:
        height += -height % data.chunks[0]
    empty: Any = sparse.csr_matrix if is_sparse else np.empty
    return module.map_blocks(
        partial(_read_rows, data),
        name=f"{_READER}-{uuid.uuid4().hex}",
        chunks=module.core.normalize_chunks((height, -1), data.shape),
        meta=empty((0, 0), dtype=data.dtype),
        dtype=data.dtype,
    )


def reads_open_file(array: Any) -> bool:
    """Tell whether a Dask array reads from an open file, which cannot be sent to a worker."""
    return any(str(layer).startswith(_READER) for layer in array.dask.layers)


def has_sparse_chunks(array: Any) -> bool:
    """Tell whether a Dask array declares its chunks to be sparse."""
    return not isinstance(_empty_chunk(array), np.ndarray)


def take_lazily(data: Any, columns: Indices) -> Any:
    """Return some columns of a lazy matrix, as a Dask array."""
    array = as_dask(data)
    if array.numblocks[1] > 1 and not has_sparse_chunks(array) and all(array.chunks[1]):
        return array[:, columns]  # which reads no chunk in vain
    # Dask's own indexing cannot join sparse or empty chunks. Here each row of chunks is one task.
    return import_extra("dask.array", "A lazy view").blockwise(
        *(partial(_take, columns), "ik", array, "ij"),
        new_axes={"k": len(columns)},
        meta=_empty_chunk(array),
    )


def _read_rows(data: Any, block_info: Any = None) -> Any:
    return data[slice(*block_info[None]["array-location"][0])]


def _take(columns: Indices, chunks: list[Any]) -> Any:
    if not sparse.issparse(first := chunks[0]):
        return (first if len(chunks) == 1 else np.concatenate(chunks, axis=1))[:, columns]
    if len(chunks) > 1 or first.format not in ("csr", "csc"):
        return type(first)(sparse.hstack(chunks, format="csr")[:, columns])
    return first[:, columns]


def _empty_chunk(array: Any) -> Any:
    return import_extra("dask.array.utils", "A lazy view").meta_from_array(array)


def _usable_scheduler() -> AbstractContextManager[Any]:
    """Avoid Dask's shared pool of threads where a fork has left it without any."""
    config = import_extra("dask", "A lazy view").config
    return config.set(scheduler="synchronous") if is_forked() else nullcontext()
