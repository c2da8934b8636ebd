"""What the caller settles about a selection: its size, and what is included and excluded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._core.records import Study
from cdmafs._core.types import Budget, Floats, Mask
from cdmafs._input.assay import check_assay, read_costs
from cdmafs._input.containers import Parts, label_of, take_columns
from cdmafs._input.feature_lists import listed_views, read_masks
from cdmafs._input.keywords import per_view
from cdmafs._input.matrices import feature_names


@dataclass(frozen=True)
class Constraints:
    """What the caller has settled about one view's features."""

    is_included: Mask
    is_allowed: Mask
    is_candidate: Mask  # these are allowed, and the included ones are among them
    included_names: list[str]
    costs: Floats | None = None  # if there is one budget for all views


def read_constraints(params: Mapping[str, Any], parts: Parts) -> list[Constraints]:
    """Return each view's constraints, once it is clear that a selector's lists can all hold."""

    def masks(setting: str, *, is_strict: bool = True) -> list[Mask]:
        if params.get(setting) is None:
            return [np.zeros(table.shape[1], bool) for table in parts.tables]
        return read_masks(setting, params[setting], parts, is_strict=is_strict)

    constraints, is_listed = [], listed_views("candidates", params.get("candidates"), parts)
    lists = (
        masks("include"),
        masks("exclude", is_strict=params.get("strict_exclude", True)),
        masks("candidates"),
    )
    for at, (included, excluded, offered) in enumerate(zip(*lists, strict=True)):
        label, table = label_of(parts.names[at]), parts.tables[at]
        if (both := included & excluded).any():
            raise ValueError(
                f"{label} has {feature_names(table)[both.argmax()]!r} in both include and "
                "exclude. Take it out of one."
            )
        if excluded.all():
            raise ValueError(f"{label} has every feature in exclude. Leave the view out.")
        is_candidate = (offered | included | (not is_listed[at])) & ~excluded
        names = getattr(table, "second_names", None)
        names = (
            (feature_names(table) if names is None else names)[included] if included.any() else []
        )
        constraints.append(Constraints(included, ~excluded, is_candidate, list(names)))
    if params.get("assay") is None or (assay := check_assay(params)).budget is None:
        return constraints
    costs = read_costs(assay.costs, parts, [own.is_candidate for own in constraints])
    return [replace(own, costs=cost) for own, cost in zip(constraints, costs, strict=True)]


def without_excluded(parts: Parts, allowed: Sequence[Mask]) -> Parts:
    """Drop columns before any value is read, so that they can have no effect at all."""
    pairs = zip(parts.tables, allowed, strict=True)
    return replace(parts, tables=[take_columns(t, np.flatnonzero(m), copy=False) for t, m in pairs])


def check_budget(value: Any) -> float | str:
    """Return one view's setting: an int for a count, a float for a fraction, or "auto"."""
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, Real) and not isinstance(value, bool):
        if isinstance(value, Integral) and int(value) >= 0:
            return int(value)
        if 0 < float(value) <= 1:
            return float(value)
    raise ValueError(
        f'n_features_to_select must be a count, a fraction in (0, 1] or "auto", not {value!r}.'
    )


def count_budgets(
    value: Any, view_names: Sequence[Any], constraints: Sequence[Constraints]
) -> list[Budget]:
    """Return each view's count. One count for all views keeps the whole of a narrower view."""
    is_shared = not isinstance(value, Mapping | list | tuple) and np.ndim(value) == 0
    settings = per_view("n_features_to_select", value, view_names)
    counts = [
        _count(setting, name, own, is_shared=is_shared)
        for setting, name, own in zip(settings, view_names, constraints, strict=True)
    ]
    if not any(counts):
        raise ValueError(
            "n_features_to_select must be at least 1 for some view, which has a candidate."
        )
    return counts


def _count(setting: Any, name: Any, own: Constraints, *, is_shared: bool) -> Budget:
    width, least, most = len(own.is_allowed), own.is_included.sum(), own.is_candidate.sum()
    if setting is None and own.costs is not None:
        return int(most)
    if setting is None:
        return int(np.clip(min(width // 5, 200), max(least, 1), most))
    if isinstance(budget := check_budget(setting), str):
        return "auto" if most else 0
    count = budget if isinstance(budget, int) else min(max(1, round(budget * width)), most)
    if count < least:
        raise ValueError(
            f"{label_of(name)} has {least} features in include, but n_features_to_select asks for "
            f"{count} in all. Ask for at least {least}."
        )
    if count > most and own.costs is None:
        left = " that are not excluded" if most < width else ""
        left = " among candidates" if most < own.is_allowed.sum() else left
        fault = f"{label_of(name)} has only {most} features{left}, but n_features_to_select"
        fault += f" asks for {count}"
        if not is_shared:
            raise ValueError(f"{fault}. Ask for fewer, or for a fraction such as 0.2.")
        warn(f"{fault}, so it keeps them all.")
    return int(min(count, most))


def with_constraints(
    study: Study, constraints: Sequence[Constraints], are_read: Sequence[Mask]
) -> Study:
    """Add the constraints to a study, which has only the columns that were read."""
    views = [
        replace(
            view,
            included=np.flatnonzero(own.is_included[is_read]),
            included_names=own.included_names,
            is_candidate=None if own.is_candidate[is_read].all() else own.is_candidate[is_read],
            costs=None if own.costs is None else own.costs[is_read],
        )
        for view, own, is_read in zip(study.views, constraints, are_read, strict=True)
    ]
    return replace(study, views=views)
