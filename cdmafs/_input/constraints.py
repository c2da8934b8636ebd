"""What the caller settles about a selection: its size, and what is included and excluded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._core.records import Study
from cdmafs._core.types import Budget, Mask
from cdmafs._input.containers import Parts, label_of, take_columns
from cdmafs._input.feature_lists import read_masks
from cdmafs._input.keywords import per_view
from cdmafs._input.matrices import feature_names


@dataclass(frozen=True)
class Constraints:
    """What the caller has settled about one view's features."""

    is_included: Mask
    is_allowed: Mask


def read_constraints(
    include: Any, exclude: Any, parts: Parts, *, is_strict: bool = True
) -> list[Constraints]:
    """Return each view's constraints, once it is clear that the two settings can both hold."""
    constraints = []
    masks = [
        [np.zeros(table.shape[1], bool) for table in parts.tables]
        if value is None
        else read_masks(setting, value, parts, is_strict=is_strict or setting == "include")
        for setting, value in (("include", include), ("exclude", exclude))
    ]
    for name, table, included, excluded in zip(parts.names, parts.tables, *masks, strict=True):
        if (both := included & excluded).any():
            raise ValueError(
                f"{label_of(name)} has {feature_names(table)[both.argmax()]!r} in both include and "
                "exclude. Take it out of one."
            )
        if excluded.all():
            raise ValueError(f"{label_of(name)} has every feature in exclude. Leave the view out.")
        constraints.append(Constraints(included, ~excluded))
    return constraints


def without_excluded(parts: Parts, allowed: Sequence[Mask]) -> Parts:
    """Drop columns before any value is read, so that they can have no effect at all."""
    pairs = zip(parts.tables, allowed, strict=True)
    return replace(parts, tables=[take_columns(t, np.flatnonzero(m), copy=False) for t, m in pairs])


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


def count_budgets(
    value: Any, view_names: Sequence[Any], constraints: Sequence[Constraints]
) -> list[Budget]:
    """Return each view's count. One count for all views keeps the whole of a narrower view."""
    is_shared = not isinstance(value, Mapping | list | tuple) and np.ndim(value) == 0
    settings = per_view("n_features_to_select", value, view_names)
    return [
        _count(setting, name, own, is_shared=is_shared)
        for setting, name, own in zip(settings, view_names, constraints, strict=True)
    ]


def _count(setting: Any, name: Any, own: Constraints, *, is_shared: bool) -> Budget:
    width, least, most = len(own.is_allowed), own.is_included.sum(), own.is_allowed.sum()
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


def with_constraints(study: Study, constraints: Sequence[Constraints]) -> Study:
    """Mark the included columns in a study that was read without the excluded ones."""
    views = [
        replace(view, included=np.flatnonzero(own.is_included[own.is_allowed]))
        for view, own in zip(study.views, constraints, strict=True)
    ]
    return replace(study, views=views)
