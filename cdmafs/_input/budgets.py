"""Turn `n_features_to_select` into a count for each view."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._core.types import Budget
from cdmafs._input.containers import label_of
from cdmafs._input.keywords import per_view
from cdmafs._input.panels import Panel


def check_budget(value: Any) -> float | str:
    """Return one view's setting: an int for a count, a float for a fraction, or "auto"."""
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, Real) and not isinstance(value, bool):
        if isinstance(value, Integral) and int(value) >= 1:
            return int(value)
        if 0 < float(value) <= 1:
            return float(value)
    raise ValueError(
        'n_features_to_select must be a count of at least 1, a fraction in (0, 1] or "auto", '
        f"not {value!r}."
    )


def count_budgets(value: Any, view_names: Sequence[Any], panels: Sequence[Panel]) -> list[Budget]:
    """Return each view's count. One count for all views keeps the whole of a narrower view."""
    is_shared = not isinstance(value, Mapping | list | tuple) and np.ndim(value) == 0
    settings = per_view("n_features_to_select", value, view_names)
    return [
        _count(setting, name, panel, is_shared=is_shared)
        for setting, name, panel in zip(settings, view_names, panels, strict=True)
    ]


def _count(setting: Any, name: Any, panel: Panel, *, is_shared: bool) -> Budget:
    width, least, most = len(panel.is_allowed), panel.is_included.sum(), panel.is_allowed.sum()
    if setting is None:
        return int(np.clip(min(width // 5, 200), max(least, 1), most))
    if isinstance(budget := check_budget(setting), str):
        return "auto"
    count = budget if isinstance(budget, int) else min(max(1, round(budget * width)), most)
    if count < least:
        raise ValueError(
            f"{label_of(name)} has {least} features in include, but n_features_to_select asks for "
            f"{count} in all. Ask for at least {least}."
        )
    if count > most:
        left = " that are not excluded" if most < width else ""
        fault = f"{label_of(name)} has only {most} features{left}, but n_features_to_select"
        fault += f" asks for {count}"
        if not is_shared:
            raise ValueError(f"{fault}. Ask for fewer, or for a fraction such as 0.2.")
        warn(f"{fault}, so it keeps them all.")
    return int(min(count, most))
