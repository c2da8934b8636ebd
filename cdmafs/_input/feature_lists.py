"""Find the columns that a list of features stands for."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from cdmafs._core.exceptions import warn
from cdmafs._core.types import Mask
from cdmafs._input.containers import Parts
from cdmafs._input.matrices import column_names, feature_names

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# A spreadsheet turns SEPT2 into 2-Sep. Other such symbols start with the month's three letters.
_DATE_STEMS = {"mar": ("marc", "march", "marchf", "mtarc"), "sep": ("sep", "sept", "septin")}


def read_masks(setting: str, value: Any, parts: Parts, *, is_strict: bool = True) -> list[Mask]:
    """Return each view's listed features. Unless `is_strict`, a name may be one that it lacks."""
    entries = by_view = _by_view(setting, value, parts, is_strict=is_strict)
    if entries is None:
        lookups, entries = [Lookup(setting, parts.whole, "X")], [value]
    else:
        views = zip(parts.names, parts.tables, strict=True)
        lookups = [Lookup(setting, table, f"view {name!r}") for name, table in views]
    masks = [lookup.mask(entry) for lookup, entry in zip(lookups, entries, strict=True)]
    if is_strict and (faults := [lookup.describe_absent() for lookup in lookups if lookup.absent]):
        cure = " To pass over such names, set strict_exclude=False."
        raise ValueError(" ".join(faults) + cure * (setting in ("exclude", "candidates")))
    counts = [item for lookup in lookups for item in lookup.n_matches.items()]
    idle = sorted({pattern for pattern, _ in counts} - {pattern for pattern, n in counts if n})
    if idle and (is_strict or not any(map(np.any, masks))):  # a stock list suits several species
        warn(f"{setting} has the pattern(s) {idle}, which match no feature, or differ in case.")
    if by_view is not None:
        return masks
    stray = np.setdiff1d(np.flatnonzero(masks[0]), np.concatenate(parts.columns))
    if setting != "exclude" and len(stray):
        name = feature_names(parts.whole)[stray[0]]
        raise ValueError(f"{setting} lists {name!r}, which views= gives to no view.")
    return [masks[0][columns] for columns in parts.columns]


def listed_views(setting: str, value: Any, parts: Parts) -> list[bool]:
    """Tell the views that a setting has a list for, though it may be empty."""
    entries = None if value is None else _by_view(setting, value, parts, is_strict=True)
    return [entry is not None for entry in entries or [value] * len(parts.names)]


class Lookup:
    """Finds the features of one table, and notes what a setting lists in vain."""

    def __init__(self, setting: str, table: Any, label: str) -> None:
        self.setting, self.table, self.label = setting, table, label
        self.absent: list[str] = []
        self.n_matches: dict[str, int] = {}  # of each pattern

    @cached_property
    def columns(self) -> dict[str, list[int]]:
        """The columns of each name. A feature's own name outranks another's second name."""
        names = getattr(self.table, "second_names", None), feature_names(self.table)
        by_name = [pd.Series(own).groupby(own).indices for own in names if own is not None]
        return {name: places.tolist() for one in by_name for name, places in one.items()}

    def mask(self, value: Any) -> Mask:
        """Mark what a name, a pattern, a position, a mask, or any collection of them stands for."""
        mask = np.zeros(self.table.shape[1], dtype=bool)
        items = _items(value)
        # As positions, a full row of zeros and ones would make no sense.
        are_flags = (np.isscalar(item) and item in (0, 1) for item in items)
        is_flags = len(items) == len(mask) > 2 and all(are_flags)
        if is_flags or (items and all(isinstance(item, bool | np.bool_) for item in items)):
            return self._read_mask(value, np.array(items, dtype=bool))
        for item in items:
            mask[self.mask(item) if _is_many(item) else self.find(item)] = True
        return mask

    def find(self, item: Any) -> list[int] | slice:
        """Return the columns of one entry. An empty cell of a table stands for none."""
        if isinstance(item, slice):
            return item
        if isinstance(item, re.Pattern):
            found = [c for name, own in self.columns.items() if item.search(name) for c in own]
            near = list(filter(re.compile(item.pattern, re.I).search, feature_names(self.table)))
            is_miscased = near and not any(map(item.search, near))
            self.n_matches[item.pattern] = 0 if is_miscased else len(found)
            return found
        if isinstance(item, Integral) and not isinstance(item, bool):
            if not 0 <= int(item) < self.table.shape[1]:
                raise ValueError(
                    f"{self.setting} lists the position {item}, but those of {self.label} run from "
                    f"0 to {self.table.shape[1] - 1}."
                )
            return [int(item)]
        name = "" if pd.isna(item) else str(item)
        found = self.columns.get(name) or self.columns.get(name.strip(), [])
        if len(found) > 1:
            warn(
                f"{self.setting} lists {name!r}, which stands for {len(found)} columns of "
                f"{self.label}: {feature_names(self.table)[found].tolist()} at {found}. All are "
                "taken. To mean one, give its own name or its position."
            )
        elif not found and name.strip():
            self.absent.append(name)
        return found

    def describe_absent(self) -> str:
        """Name all that was not found, each with its other spelling if there is one."""
        names = list(dict.fromkeys(self.absent))
        offers = zip(names, suggest(names, self.columns), strict=True)
        hints = [f" For {name!r}: {hint}" for name, hint in offers if hint]
        listed = ", ".join(map(repr, names))
        return f"{self.setting} lists {listed}, which {self.label} does not have." + "".join(hints)

    def _read_mask(self, value: Any, mask: Mask) -> Mask:
        if len(mask) != self.table.shape[1]:
            raise ValueError(
                f"{self.setting} is a mask of {len(mask):,} entries, but {self.label} has "
                f"{self.table.shape[1]:,} features. Give one entry for each, or give names."
            )
        is_labelled = isinstance(value, pd.Series) and value.index.dtype.kind not in "iu"
        if not is_labelled or not column_names(self.table):
            return mask
        listed, names = value.index.map(str), pd.Index(feature_names(self.table))
        if len(absent := names.difference(listed)):
            raise ValueError(
                f"{self.setting} is a mask that is labelled by feature, but lacks {absent[0]!r} of "
                f"{self.label}. Label it by the same names, or pass its values."
            )
        return mask if listed.equals(names) else names.isin(listed[mask])


def suggest(names: Iterable[Any], known: Iterable[Any]) -> Iterator[str]:
    """Offer for each name those that differ only in case, punctuation or a spreadsheet's date.

    Any other near name is more likely another gene than a misspelling.
    """
    spellings = defaultdict(list)
    for name in known:
        for key in _plain_spellings(name):
            spellings[key].append(name)
    for name in names:
        found = dict.fromkeys(one for key in _plain_spellings(name) for one in spellings[key])
        yield f"Did you mean {' or '.join(map(repr, found))}?" if found else ""


def _plain_spellings(name: Any) -> Iterator[str]:
    """Yield a name without case and punctuation, and for a date the genes that it may have been."""
    text = str(name).casefold()
    # Punctuation between digits tells genes apart, as in KRTAP1-1 and KRTAP11.
    yield (plain := re.sub(r"(?<!\d)\.|\.(?!\d)", "", re.sub(r"[^\w+]+|_+", ".", text)))
    if stamp := re.match(r"\d{4}-(0\d|1[0-2])-(\d\d)", text):
        plain = stamp[2] + _MONTHS[int(stamp[1]) - 1]
    if date := re.fullmatch(r"(\d\d?)([a-z]{3})|([a-z]{3})(0\d)", plain):
        month, day = date[2] or date[3], int(date[1] or date[4])
        yield from (f"{stem}{day}" for stem in _DATE_STEMS.get(month, [month]) if month in _MONTHS)


def _by_view(setting: str, value: Any, parts: Parts, *, is_strict: bool) -> list[Any] | None:
    """Return each view's entry, or None for one list of the columns of the undivided matrix."""
    names, is_sequence = parts.names, isinstance(value, list | tuple | np.ndarray)
    if isinstance(value, Mapping | pd.DataFrame):
        if not (strangers := [key for key in value if key not in names]):
            return [value.get(name) for name in names]
        # Otherwise the keys are groups, such as cell types, which do not say whose view is meant.
        if len(names) > 1 or (isinstance(names[0], str) and names[0] in value):
            raise ValueError(
                f"{setting} names the view {strangers[0]!r}, but the views are {names}. Put lists "
                f"by cell type under their view's name. {next(suggest(strangers, names))}".strip()
            )
    elif is_sequence and any(i is None or _is_many(i) for i in value):
        if len(value) == len(names):
            return list(value)
        if len(names) > 1:
            raise ValueError(
                f"{setting} has {len(value)} entries, but there are {len(names)} views. "
                "Give one for each view, or a dict by view name."
            )
    if parts.whole is not None:
        return None
    kinds = re.Pattern if is_strict else re.Pattern | str  # which suit any view
    if len(names) > 1 and not all(isinstance(item, kinds) for item in _items(value)):
        raise ValueError(
            f"{setting} is one list, but there are {len(names)} views. Give a list for each "
            f"view, or a dict such as {{{names[0]!r}: [...]}}."
        )
    return [value] * len(names)


def _items(value: Any) -> list[Any]:
    if isinstance(value, Mapping | pd.DataFrame):
        return [own for _, own in value.items()]
    return list(value) if _is_many(value) else [] if value is None else [value]


def _is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
