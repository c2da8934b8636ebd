"""Bring the state of a stored CDMAFS up to the current format."""

from typing import Any

import numpy as np


def migrate(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the state of a selector that was stored in this format."""
    is_fitted = "selected_" in state
    if version < 2:
        state |= {"include": None, "exclude": None}
    if version < 2 and is_fitted:
        state |= {"_batches": None, "alignment_path_": [None] * len(state["selected_"])}
    if version < 3:
        state["strict_exclude"] = True
    if version < 3 and is_fitted:  # only their scores told the excluded features
        state["_is_allowed"] = [scores != -2 for scores in state["scores_"]]
        is_selected = map(np.less_equal, state["ranking_"], map(len, state["selected_"]))
        state["gains_"] = [np.where(mask, np.nan, 0) for mask in is_selected]
        state |= {"_descriptions": [""] * len(state["selected_"]), "_covariates": None}
        state["sample_indices_"] = np.arange(state["graph_"].shape[0])
    if version < 4:
        state.pop("close_weight_", None)
        state |= {"candidates": None, "assay": None, "class_weight": None}
    return state
