"""Check an assay, and read its costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cdmafs._assay import Assay
from cdmafs._core.types import Floats, Mask
from cdmafs._input.containers import Parts
from cdmafs._input.feature_lists import Lookup
from cdmafs._input.keywords import check_choice, check_number
from cdmafs._input.matrices import feature_names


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
        if (
            (value := getattr(assay, name)) is not None
            and check_number(name, value) > 1
            and "load" in name
        ):
            raise ValueError(
                f"{name} is a share of the transcripts, so it is at most 1, not {value}."
            )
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
        return np.full(
            len(is_needed),
            1 if given is None else check_number(f"The cost of {label}", given),
            float,
        )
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
