"""Find the columns of a fit in new data."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from cdmafs._core.types import Indices
from cdmafs._input.matrices import feature_names

_MOST_LISTED = 20


def find_features(table: Any, label: str, fitted: np.ndarray, selected: Indices) -> Indices:
    """Return where a table has the selected features. Its own may be others, in any order."""
    names, wanted = feature_names(table), fitted[selected]
    if np.array_equal(names, fitted):
        return selected
    found, known = Counter(names), Counter(fitted)
    if missing := [name for name in wanted if name not in found]:
        raise ValueError(
            f"{label} lacks {len(missing)} of the {len(wanted)} selected features: "
            f"{_listed(missing)}."
        )
    if repeated := [name for name in wanted if found[name] > 1 or known[name] > 1]:
        raise ValueError(
            f"{label} cannot be matched by name, since several features are called "
            f"{_listed(repeated)}. Pass the columns of the fit, in their order."
        )
    place_of = {name: place for place, name in enumerate(names)}
    return np.array([place_of[name] for name in wanted])


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more
