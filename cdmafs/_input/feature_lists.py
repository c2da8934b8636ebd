"""Find the columns that a list of features stands for."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from cdmafs._core.types import Indices, Mask
from cdmafs._input.containers import Parts
from cdmafs._input.matrices import column_names, feature_names, is_instance


def suggest(name: Any, known: Iterable[Any]) -> str:
    """Return a question that offers the nearest known name."""
    by_fold = {str(one).casefold(): one for one in known}
    wanted = str(name).casefold()
    nearest = get_close_matches(wanted, by_fold, 1) or get_close_matches(wanted, by_fold, 1, 0)
    return f"Did you mean {by_fold[nearest[0]]!r}?"


def read_masks(setting: str, value: Any, parts: Parts, *, is_strict: bool = True) -> list[Mask]:
    """Return each view's listed features. Unless `is_strict`, a name may be one that it lacks."""
    if value is None or isinstance(value, Mapping):
        for name in value or ():
            if name not in parts.names:
                raise ValueError(
                    f"{setting} names the view {name!r}, but the views are {parts.names}. "
                    + suggest(name, parts.names)
                )
        entries = [(value or {}).get(name) for name in parts.names]
    elif _is_nested(value):
        if len(entries := list(value)) != len(parts.names):
            raise ValueError(
                f"{setting} has {len(entries)} entries, but there are {len(parts.names)} views. "
                "Give one for each view, or a dict by view name."
            )
    elif parts.whole is not None:
        mask = _mask(setting, value, parts.whole, "X", is_strict=is_strict)
        stray = np.setdiff1d(np.flatnonzero(mask), np.concatenate(parts.columns))
        if setting != "exclude" and len(stray):
            name = feature_names(parts.whole)[stray[0]]
            raise ValueError(f"{setting} lists {name!r}, which views= gives to no view.")
        return [mask[columns] for columns in parts.columns]
    elif len(parts.names) == 1 or _suits_any_view(value, is_strict=is_strict):
        entries = [value] * len(parts.names)
    else:
        raise ValueError(
            f"{setting} is one list, but there are {len(parts.names)} views. Give a list for each "
            f"view, or a dict such as {{{parts.names[0]!r}: [...]}}."
        )
    labels = [f"view {name!r}" for name in parts.names]
    return list(map(partial(_mask, setting, is_strict=is_strict), entries, parts.tables, labels))


def _suits_any_view(value: Any, *, is_strict: bool) -> bool:
    """Tell patterns, and names that a view may lack, from what belongs to one view."""
    kinds = re.Pattern if is_strict else re.Pattern | str
    return all(isinstance(item, kinds) for item in (value if _is_many(value) else [value]))


def _is_nested(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 2
    return isinstance(value, list | tuple) and any(item is None or _is_many(item) for item in value)


def _is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _mask(setting: str, value: Any, table: Any, label: str, *, is_strict: bool) -> Mask:
    mask = np.zeros(table.shape[1], dtype=bool)
    if value is None:
        return mask
    if isinstance(value, slice):
        mask[value] = True
        return mask
    items = list(value) if _is_many(value) else [value]
    # As positions, a full row of zeros and ones would make no sense.
    is_flags = len(items) == len(mask) > 2 and all(item in (0, 1) for item in items)
    if is_flags or (items and all(isinstance(item, bool | np.bool_) for item in items)):
        return _read_mask(setting, value, np.array(items, dtype=bool), table, label)
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(feature_names(table)):
        positions.setdefault(name, []).append(position)
    for item in items:
        if isinstance(item, re.Pattern):
            mask |= [item.search(name) is not None for name in feature_names(table)]
        elif is_strict or not isinstance(item, str) or item in positions:
            mask[_find(setting, item, positions, len(mask), label)] = True
    return mask


def _read_mask(setting: str, value: Any, mask: Mask, table: Any, label: str) -> Mask:
    if len(mask) != table.shape[1]:
        raise ValueError(
            f"{setting} is a mask of {len(mask):,} entries, but {label} has {table.shape[1]:,} "
            "features. Give one entry for each, or give names."
        )
    if is_instance(value, "pandas", "Series"):
        # A mask that is labelled by feature is read by its labels.
        listed, names = [str(name) for name in value.index], feature_names(table).tolist()
        if listed != names and column_names(table) and value.index.dtype.kind not in "iu":
            if absent := sorted(set(names) - set(listed)):
                raise ValueError(
                    f"{setting} is a mask that is labelled by feature, but lacks {absent[0]!r} of "
                    f"{label}. Label it by the same names, or pass its values."
                )
            marked = {name for name, is_marked in zip(listed, mask, strict=True) if is_marked}
            return np.array([name in marked for name in names])
    return mask


def _find(
    setting: str, item: Any, positions: Mapping[str, list[int]], width: int, label: str
) -> Indices | list[int]:
    """Return the columns that a position or a name stands for. A name may repeat."""
    if isinstance(item, Integral) and not isinstance(item, bool):
        if not 0 <= int(item) < width:
            raise ValueError(
                f"{setting} lists the position {item}, but those of {label} run from 0 to "
                f"{width - 1}."
            )
        return [int(item)]
    if str(item) not in positions:
        raise ValueError(
            f"{setting} lists {str(item)!r}, which {label} does not have. "
            + suggest(item, positions)
            + " To pass over such names, set strict_exclude=False." * (setting == "exclude")
        )
    return positions[str(item)]
