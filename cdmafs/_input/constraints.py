"""What the caller settles about a selection: its size, its lists of features, and its assay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from cdmafs._assay import Assay
from cdmafs._core.exceptions import warn
from cdmafs._core.records import View
from cdmafs._core.types import Budget, Floats, Mask
from cdmafs._input.containers import Parts, label_of
from cdmafs._input.feature_lists import Lookup, listed_views, read_masks
from cdmafs._input.keywords import check_choice, check_number, per_view
from cdmafs._input.matrices import feature_names, shown_features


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
    stock = partial(masks, is_strict=params.get("strict_exclude", True))
    lists = zip(masks("include"), stock("exclude"), stock("candidates"), strict=True)
    for at, (included, excluded, offered) in enumerate(lists):
        label, table = label_of(parts.names[at]), parts.tables[at]
        if (both := included & excluded).any():
            raise ValueError(
                f"{label} has {feature_names(table)[both.argmax()]!r} in both include and "
                "exclude. Take it out of one."
            )
        if excluded.all():
            raise ValueError(f"{label} has every feature in exclude. Leave the view out.")
        is_candidate = (offered | included | (not is_listed[at])) & ~excluded
        names = list(shown_features(table)[included]) if included.any() else []
        constraints.append(Constraints(included, ~excluded, is_candidate, names))
    if params.get("assay") is None or (assay := check_assay(params)).budget is None:
        return constraints
    costs = read_costs(assay.costs, parts, [own.is_candidate for own in constraints])
    return [replace(own, costs=cost) for own, cost in zip(constraints, costs, strict=True)]


def count_budgets(
    value: Any, view_names: Sequence[Any], constraints: Sequence[Constraints]
) -> list[Budget]:
    """Return each view's count. One count for all views keeps the whole of a narrower view."""
    is_shared = not isinstance(value, Mapping | list | tuple) and np.ndim(value) == 0
    settings = per_view("n_features_to_select", value, view_names)
    counts = list(map(partial(_count, is_shared=is_shared), settings, view_names, constraints))
    if not any(counts):
        raise ValueError("n_features_to_select must be at least 1 for some view with a candidate.")
    return counts


def _count(setting: Any, name: Any, own: Constraints, *, is_shared: bool) -> Budget:
    width, least, most = len(own.is_allowed), own.is_included.sum(), own.is_candidate.sum()
    if setting is None and own.costs is not None:
        return int(most)
    if setting is None:
        return int(np.clip(min(width // 5, 200), max(least, 1), most))
    if isinstance(setting, str) and setting == "auto":
        return "auto" if most else 0
    number = float(setting) if isinstance(setting, Real) and not isinstance(setting, bool) else -1
    if not (number >= 0 if (is_count := isinstance(setting, Integral)) else 0 < number <= 1):
        expected = 'a count, a fraction in (0, 1] or "auto"'
        raise ValueError(f"n_features_to_select must be {expected}, not {setting!r}.")
    count = int(number) if is_count else min(max(1, round(number * width)), most)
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


def with_constraints(view: View, own: Constraints, is_read: Mask) -> View:
    """Add the constraints to a view, which has only the columns that were read."""
    offered = None if own.is_candidate[is_read].all() else own.is_candidate[is_read]
    included = np.flatnonzero(own.is_included[is_read])
    view = replace(view, included=included, included_names=own.included_names, is_candidate=offered)
    return view if own.costs is None else replace(view, costs=own.costs[is_read])


def check_assay(params: Mapping[str, Any]) -> Assay:
    """Return the keyword `assay`, or one without limits, once it suits the other keywords."""
    for name in ("assay", "class_weight"):
        if params[name] is not None and params["objective"] != "neighborhood":
            raise ValueError(
                f"{name} is for panels, but objective is {params['objective']!r}. Use CDMAFS.panel."
            )
    if not isinstance(assay := Assay() if params["assay"] is None else params["assay"], Assay):
        raise TypeError(f"assay must be a cdmafs.Assay, not {type(assay).__name__}.")
    check_choice("technology", assay.technology, (None, "sequencing", "imaging"))
    for name in ("max_load", "max_feature_load", "budget"):
        value = getattr(assay, name)
        if value is not None and check_number(name, value) > 1 and "load" in name:
            raise ValueError(f"{name} is a share of transcripts, so it is at most 1, not {value}.")
    if assay.costs is not None and assay.budget is None:
        raise ValueError("costs need a budget. Give one, as in Assay(budget=100, costs=...).")
    return assay


def read_costs(costs: Any, parts: Parts, needed: Sequence[Mask]) -> list[Floats]:
    """Return the cost of each view's columns. Only those that may be chosen need one."""
    by_view = [costs] * len(parts.names)
    if isinstance(costs, Mapping) and (len(parts.names) > 1 or set(costs) == set(parts.names)):
        if strangers := [key for key in costs if key not in parts.names]:
            raise ValueError(
                f"costs names the view {strangers[0]!r}, but the views are {parts.names}."
            )
        by_view = list(map(costs.get, parts.names))
    elif isinstance(costs, pd.Series) and len(parts.names) > 1:
        raise ValueError(
            f"costs is one Series, but the views are {parts.names}. Give a dict by view."
        )
    return list(map(_view_costs, by_view, parts.tables, parts.names, needed))


def _view_costs(given: Any, table: Any, name: Any, is_needed: Mask) -> Floats:
    label = f"view {name!r}"
    if not isinstance(given, Mapping | pd.Series):
        cost = 1.0 if given is None else check_number(f"The cost of {label}", given)
        return np.full(len(is_needed), cost)
    costs, lookup = np.full(len(is_needed), np.nan), Lookup("costs", table, label)
    for feature, cost in given.items():
        columns = lookup.find(feature)
        if not pd.isna(cost):
            costs[columns] = check_number(f"The cost of {feature!r} in {label}", cost)
    if lookup.absent:
        raise ValueError(lookup.describe_absent())
    if len(missing := feature_names(table)[np.isnan(costs) & is_needed]):
        raise ValueError(
            f"costs is missing for {len(missing):,} features of {label}, such as "
            f"{missing[:5].tolist()}. Give each a cost, or name those that have one in candidates."
        )
    return np.nan_to_num(costs, nan=1)
