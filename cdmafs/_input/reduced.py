"""Hand back the selected columns in the caller's own kind of container."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.extras import import_extra
from cdmafs._core.types import Indices
from cdmafs._input.containers import is_mudata, take_columns
from cdmafs._input.matrices import bare, is_anndata, is_xarray
from cdmafs._input.stored import is_dask, is_dense_on_disk


def reduce_table(table: Any, columns: Indices) -> Any:
    """Return these columns of a table. A lazy one stays lazy."""
    source: Any = getattr(table, "source", None) if table is not bare(table) else None
    if is_anndata(source):
        if source.isbacked and source.is_view:  # anndata cannot slice it again
            source = source.to_memory()
        return (
            source[:, columns]
            if source.isbacked or is_dask(source.X)
            else source[:, columns].copy()
        )
    if is_xarray(source):
        return source.isel({source.dims[1]: columns})
    kept = take_columns(bare(table), columns)
    return kept.compute(scheduler="synchronous") if is_dense_on_disk(bare(table)) else kept


def in_same_container(collection: Any, reduced: Mapping[Any, Any]) -> Any:
    """Put views, given by name in the fitted order, in the same kind of collection."""
    if is_mudata(collection):
        return mudata_of({name: reduced[name] for name in collection.mod}, collection)
    if isinstance(collection, Mapping):
        return {name: reduced[name] for name in collection}
    return tuple(reduced.values()) if isinstance(collection, tuple) else list(reduced.values())


def mudata_of(modalities: Mapping[str, Any], original: Any) -> Any:
    """Return a MuData object of these modalities, with the original's annotations of samples."""
    whole = {name: one.to_memory() if one.isbacked else one for name, one in modalities.items()}
    with without_deprecations():
        data = import_extra("mudata", "A MuData object").MuData(whole)
        data.uns.update(getattr(original, "uns", {}))
        is_same = data.obs_names.equals(original.obs.index)
        data.obs = original.obs.copy() if is_same else original.obs.reindex(data.obs_names)
        for kind in ("obsm", "obsp") if is_same else ():
            # Under a modality's name, MuData keeps a mask of its own.
            entries = getattr(original, kind, {})
            getattr(data, kind).update({k: v for k, v in entries.items() if k not in whole})
    return data


def widen(values: Any, columns: Indices, width: int) -> Any:
    """Return a matrix that has these values in these columns, and zeros in the rest."""
    if sparse.issparse(values):
        rows = sparse.csr_array(values)
        parts = rows.data, columns[rows.indices], rows.indptr
        kind = sparse.csr_array if isinstance(values, sparse.sparray) else sparse.csr_matrix
        return kind(parts, shape=(values.shape[0], width), copy=True)
    wide = np.zeros((values.shape[0], width), values.dtype)
    wide[:, columns] = values
    return wide


@contextmanager
def without_deprecations() -> Iterator[None]:
    """Silence what mudata announces about its own future, which our caller cannot act on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        yield
