"""Read the parts of an AnnData or MuData object: a layer, raw, or columns of obs."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cdmafs._input.containers import is_mudata, take_columns
from cdmafs._input.matrices import annotated_matrix, is_anndata
from cdmafs._input.reduced import find_unique


def read_view(adata: Any, name: str, layer: str | None, *, use_raw: bool) -> Any:
    """Return X, a layer or raw, with its names. It may be lazy."""
    if not use_raw or adata.raw is None:
        values = _matrix(adata, name, layer)
    elif layer is not None:
        raise ValueError(f"View {name!r} is to be read from both raw and a layer. Choose one.")
    else:
        values = _raw_values(adata, name)
    return annotated_matrix(adata, values)


def as_fitted_layers(X: Any, layers: Mapping[str, Any] | None) -> Any:
    """Return the modalities of a fit, each from its layer, or from raw for True, if it has that."""
    if not layers or not (is_mudata(X) or (is_anndata(X) and len(layers) == 1)):
        return X
    views = dict(X.mod) if is_mudata(X) else dict.fromkeys(layers, X)
    for name in views.keys() & layers.keys():
        layer = layers[name] if layers[name] in list(views[name].layers) else None
        views[name] = read_view(views[name], name, layer, use_raw=layers[name] is True)
    return {name: view for name, view in views.items() if name in layers}


def _matrix(adata: Any, name: str, layer: str | None) -> Any:
    """Return X or a layer, which may be lazy."""
    names = [key for key in adata.layers if key is not None]  # from anndata 0.13, None is X
    if layer is not None and layer not in names:
        raise ValueError(f"View {name!r} has no layer {layer!r}, only {names}.")
    values = adata.X if layer is None else adata.layers[layer]
    if values is None or 0 in values.shape:
        layers = f" Its layers are {names}." if names else ""
        raise ValueError(f"View {name!r} has no values in X.{layers}")
    return values


def _raw_values(adata: Any, name: str) -> Any:
    """Return raw for the features of var, found by name or by any column of names in var."""

    def names_in(var: Any) -> list[pd.Index]:
        columns = (pd.Index(np.asarray(var[key])) for key in var.columns)
        texts = [one for one in columns if one.inferred_type == "string"]
        return [var.index, *(one for one in texts if 2 * one.nunique() > len(one))]

    for own, known in product(names_in(adata.var), names_in(adata.raw.var)):
        if ((columns := find_unique(own, known)) >= 0).all() and len(set(columns)) == len(own):
            return take_columns(adata.raw.X, columns, copy=False)
    raise ValueError(
        f"The features in the var of {name!r} are not each found once in its raw.var, so the "
        "result could not be written back. Keep their earlier names in a column of var."
    )


def read_obs(
    data: Any, modalities: Mapping[str, Any], keys: str | Sequence[str], setting: str
) -> pd.DataFrame:
    """Return these columns of obs, by sample ID. Those of a lone modality follow its rows."""
    parts, (first, *others) = [data, *getattr(data, "mod", {}).values()], modalities.values()
    columns = {}
    for key in [keys] if isinstance(keys, str) else keys:
        if not (owners := [one for one in parts if key in one.obs.columns]):
            known = list(dict.fromkeys(str(name) for one in parts for name in one.obs.columns))
            near = get_close_matches(str(key), known, 1)
            advice = f"Did you mean {near[0]!r}?" if near else f"Its columns are {known}."
            raise ValueError(f"{setting} is {key!r}, which obs does not have. {advice}")
        found = [pd.Series(np.asarray(one.obs[key], object), one.obs_names) for one in owners]
        if others or not (column := found[0]).index.equals(first.obs_names):
            column = pd.concat(found).dropna()
            if (column.astype(str).groupby(level=0).nunique() > 1).any() and owners[0] is not data:
                raise ValueError(f"The modalities disagree on {key!r}. Put one column in data.obs.")
            column = column[~column.index.duplicated()].reindex(None if others else first.obs_names)
        # Numbers that stand for categories must not pass for scores.
        is_categorical = str(owners[0].obs[key].dtype) == "category"
        columns[key] = column.astype("category") if is_categorical else column
    return pd.DataFrame(columns)
