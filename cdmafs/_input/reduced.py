"""Hand back the selected columns in the caller's own kind of container."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.exceptions import import_extra, warn
from cdmafs._core.types import Indices
from cdmafs._input import matrices
from cdmafs._input.containers import is_mudata, take_columns
from cdmafs._input.matrices import LabelledMatrix, bare


def reduce_table(table: Any, columns: Indices) -> Any:
    """Return these columns of a table. A lazy one stays lazy."""
    source: Any = table.source if isinstance(table, LabelledMatrix) else None
    if matrices.is_anndata(source):
        if source.isbacked and source.is_view:  # anndata cannot slice it again
            source = source.to_memory()
        kept = source[:, columns]
        return kept if source.isbacked or matrices.is_dask(source.X) else kept.copy()
    if matrices.is_arrow(source):  # whose sample IDs, if any, are its last columns
        return source.select([*columns.tolist(), *range(table.shape[1], source.num_columns)])
    if matrices.is_xarray(source):
        return source.isel({source.dims[1]: columns})
    kept = take_columns(bare(table), columns)
    return kept.compute(scheduler="synchronous") if matrices.is_dense_on_disk(bare(table)) else kept


def in_same_container(
    collection: Any, reduced: Mapping[Any, Any], columns: Mapping[Any, Indices] | None = None
) -> Any:
    """Put views, given by name in the fitted order, in the same kind of collection."""
    if is_mudata(collection):
        return mudata_of({name: reduced[name] for name in collection.mod}, collection, columns)
    if isinstance(collection, Mapping):
        return {name: reduced[name] for name in collection}
    return tuple(reduced.values()) if isinstance(collection, tuple) else list(reduced.values())


def mudata_of(
    modalities: Mapping[str, Any], original: Any, columns: Mapping[str, Indices] | None = None
) -> Any:
    """Return a MuData object of these modalities, with the original's global annotations.

    `columns` places each modality's features in the original's. By default their names do.
    """
    whole = {name: one.to_memory() if one.isbacked else one for name, one in modalities.items()}
    mudata = import_extra("mudata", "A MuData object")
    data = mudata.MuData(whole, axis=getattr(original, "axis", 0))
    data.uns.update(getattr(original, "uns", {}))
    _copy_annotations(original, data, "obs", find_unique(data.obs_names, original.obs.index))
    _copy_annotations(original, data, "var", _global_columns(data, original, columns))
    return data


def find_unique(names: Any, index: Any) -> Indices:
    """Return each name's position in a pandas index, or -1 unless it is there exactly once."""
    if names.equals(index):
        return np.arange(len(index))
    once = np.flatnonzero(~index.duplicated(keep=False))
    return np.append(once, -1)[index[once].get_indexer(names)]


def _global_columns(data: Any, original: Any, columns: Mapping[str, Indices] | None) -> Indices:
    """Return where each feature of `data` is in the original's global var, or -1 if unknown."""
    found = np.full(data.n_vars, -1)
    for name, adata in data.mod.items():
        names = adata.var_names
        kept = columns[name] if columns else find_unique(names, original.mod[name].var_names)
        # A varmap gives each global feature's position in a modality from 1, or else 0.
        before, now = (np.array(one.varmap.get(name, []), int).ravel() for one in (original, data))
        place_of = {own - 1: place for place, own in enumerate(before) if own}
        found[np.flatnonzero(now)] = [place_of.get(kept[own - 1], -1) for own in now if own]
    # Names differ if a modality has changed since the last update().
    is_right = np.array([*original.var.index, None], object)[found] == data.var_names
    return np.where(is_right, found, -1)


def _copy_annotations(original: Any, data: Any, axis: str, places: Indices) -> None:
    """Copy the table, arrays and pairwise arrays of "obs" or "var", at these places."""

    def take(value: Any) -> Any:
        value = value.tocsr() if sparse.issparse(value) else value
        return value.iloc[places] if matrices.is_pandas(value) else value[places]

    table, names = getattr(original, axis), getattr(data, axis).index
    # Under a modality's name, MuData keeps a mask of its own.
    arrays = {k: v for k, v in getattr(original, f"{axis}m", {}).items() if k not in original.mod}
    pairwise = getattr(original, f"{axis}p", {})
    if (places >= 0).all():
        getattr(data, f"{axis}m").update({k: take(v) for k, v in arrays.items()})
        getattr(data, f"{axis}p").update({k: take(v)[:, places] for k, v in pairwise.items()})
    elif arrays or pairwise or len(table.columns):
        warn(
            f"{np.count_nonzero(places < 0):,} names could not be placed in the global {axis}, so "
            f"their annotations there, {axis}m and {axis}p are left out. Make the names unique, "
            "and call update()."
        )
    setattr(data, axis, table.reset_index(drop=True).reindex(places).set_axis(names))
