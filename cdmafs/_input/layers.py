"""Read the values of an AnnData object from raw, or from where a fit found them."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cdmafs._input.containers import is_mudata, take_columns
from cdmafs._input.matrices import annotated_matrix, is_anndata
from cdmafs._input.reduced import find_unique


def as_fitted_layers(X: Any, layers: Mapping[str, str | bool | None] | None) -> Any:
    """Return the modalities of a fit, each from its layer, or from raw for True, if it has that."""
    if not layers or not (is_mudata(X) or (is_anndata(X) and len(layers) == 1)):
        return X
    views = {}
    for name, adata in (X.mod if is_mudata(X) else dict.fromkeys(layers, X)).items():
        if layers.get(name) is True and adata.raw is not None:
            views[name] = annotated_matrix(adata, raw_values(adata, name))
        elif isinstance(layers.get(name), str) and layers[name] in adata.layers:
            views[name] = annotated_matrix(adata, adata.layers[layers[name]])
        elif name in layers:
            views[name] = adata
    return views


def raw_values(adata: Any, name: str) -> Any:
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
