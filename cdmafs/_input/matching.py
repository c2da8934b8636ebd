"""Find the columns of a fit in new data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdmafs._core.types import Indices
from cdmafs._input.matrices import column_names, feature_names

_MOST_LISTED = 20


def find_columns(
    table: Any, label: str, fitted: np.ndarray, wanted: Indices, *, is_named: bool
) -> Indices:
    """Return where a table has these fitted columns: by name if both have names, else in place."""
    if not is_named or column_names(table) is None:
        if table.shape[1] != len(fitted):
            raise ValueError(
                f"{label} has {table.shape[1]} features, but had {len(fitted)} in fit. "
                "Pass the same columns."
            )
        return wanted
    found, names = pd.Index(feature_names(table)), pd.Index(fitted)[wanted]
    if np.array_equal(found, fitted):
        return wanted
    if len(absent := names[~names.isin(found)]):
        raise ValueError(
            f"{label} lacks {len(absent)} of the {len(names)} features that are needed: "
            f"{_listed(absent)}."
        )
    repeated = found[found.duplicated()].append(pd.Index(fitted[pd.Index(fitted).duplicated()]))
    if len(repeated := names.intersection(repeated)):
        raise ValueError(
            f"{label} cannot be matched by name, since several features are called "
            f"{_listed(repeated)}. Pass the columns of the fit, in their order."
        )
    return found.get_indexer_for(names)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more
