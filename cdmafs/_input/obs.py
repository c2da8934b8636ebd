"""Read columns of ``obs`` from an AnnData or MuData object."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd


def read_obs(
    data: Any, modalities: Mapping[str, Any], keys: str | Sequence[str], setting: str
) -> Any:
    """Return a frame of these columns, which follows a lone modality's rows or else has IDs."""
    keys, first = [keys] if isinstance(keys, str) else keys, next(iter(modalities.values()))
    columns, parts = {}, [data, *getattr(data, "mod", {}).values()]
    categorical = []
    for key in keys:
        owners = [one for one in parts if key in one.obs.columns]
        if not owners:
            known = list(dict.fromkeys(str(name) for one in parts for name in one.obs.columns))
            near = get_close_matches(str(key), known, 1)
            advice = f"Did you mean {near[0]!r}?" if near else f"Its columns are {known}."
            raise ValueError(f"{setting} is {key!r}, which obs does not have. {advice}")
        categorical += [key] * (str(owners[0].obs[key].dtype) == "category")
        found = [pd.Series(np.asarray(one.obs[key], object), one.obs_names) for one in owners]
        if len(modalities) == 1 and found[0].index.equals(first.obs_names):
            columns[key] = found[0].reset_index(drop=True)
            continue
        labels = pd.concat(found).dropna()
        if (labels.astype(str).groupby(level=0).nunique() > 1).any() and owners[0] is not data:
            raise ValueError(f"The modalities disagree on {key!r}. Put one column in data.obs.")
        labels = labels[~labels.index.duplicated()]
        is_lone = len(modalities) == 1
        columns[key] = labels.reindex(first.obs_names).reset_index(drop=True) if is_lone else labels
    # Numbers that stand for categories must not pass for scores.
    return pd.DataFrame(columns).astype(dict.fromkeys(categorical, "category"))
