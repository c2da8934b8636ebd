"""Which row of each view describes which sample."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdmafs._core.exceptions import warn
from cdmafs._core.types import Indices
from cdmafs._input.containers import Parts, label_of
from cdmafs._input.matrices import is_anndata, is_pandas, row_names

# What R, pandas and Dask call their row numbers, which sorting or filtering a table disorders.
INDEX_HEADING = re.compile(r"|Unnamed: 0(\.\d+)?|\.\.\.1|level_0|index|__null_dask_index__")
_COUNTER = re.compile(r"(?i)#|no\.?|nr\.?|index|obs|row.*")  # what people call theirs


class DisjointIdsError(ValueError):
    """Views with sample IDs have none in common."""


class UnequalRowsError(ValueError):
    """Views that are matched by position differ in their number of rows."""


@dataclass(frozen=True)
class Samples:
    """The samples in the caller's order: the first view's, then those that it lacks."""

    ids: np.ndarray | None  # None if no view has any
    count: int
    positions: list[Indices]  # for each view, the sample that each row describes
    # The fit's order of the samples. Those matched by ID are sorted by it, so that a result does
    # not depend on the order of the rows.
    canonical_order: Indices
    is_by_id: bool


def match_samples(parts: Parts) -> Samples:
    """Match views by sample ID if they all have IDs, and otherwise by position."""
    given = zip(parts.names, map(row_names, parts.tables), strict=True)
    ids = {name: _as_index(own) for name, own in given if own is not None}
    # A lone AnnData object is matched with nothing, and its cells often share names.
    is_lone = len(parts.tables) == 1 and is_anndata(getattr(parts.tables[0], "source", None))
    if parts.whole is None and len(ids) == len(parts.tables) and not is_lone:
        return _match_by_id(ids, is_text=not any(map(is_pandas, parts.tables)))
    return _match_by_position(parts, ids)


def find_samples(ids: Any, index: Any, label: str, *, may_lack: bool = False) -> Indices:
    """Return the position of each sample among the IDs of the argument called `label`.

    With `may_lack`, samples may be absent and get -1, unless most of its IDs match nothing.
    """
    wanted, listed = _as_index(ids), _as_index(index)
    if wanted.equals(listed):
        return np.arange(len(ids))
    cure = "Give it the views' IDs, or no IDs and the order of the first view."
    if repeats := [one for own in (wanted, listed) for one in own[own.duplicated()][:1]]:
        raise ValueError(f"{label} cannot be matched, since the ID {repeats[0]!r} repeats. {cure}")
    places = listed.get_indexer(wanted)
    absent, unknown = wanted[places < 0], listed.delete(places[places >= 0])
    n_found = len(wanted) - len(absent)
    if len(absent) and not (may_lack and n_found >= max(min(len(absent), len(unknown)), 1)):
        fault = f"{label} lacks {len(absent)} of the views' sample IDs, such as {list(absent[:2])}"
        if len(unknown):
            fault += f", and {len(unknown)} of its own match no sample, such as {list(unknown[:2])}"
        raise ValueError(f"{fault}. {cure}")
    return places


def warn_of_doubtful_ids(samples: Samples, names: Sequence[Any]) -> None:
    """Warn if the IDs are mere row numbers, or match under half of those that they could."""
    if (ids := samples.ids) is None or all(len(own) == len(ids) for own in samples.positions):
        return
    views = dict(zip(names, samples.positions, strict=True))
    if all(are_row_numbers(ids[own]) for own in views.values()):
        spans = [f"{ids[own[0]]} to {ids[own[-1]]} in view {name!r}" for name, own in views.items()]
        warn(
            f"Rows are matched by ID, but the IDs look like row numbers, and differ: "
            f"{', '.join(spans)}. Unless a number means the same sample in every view, the wrong "
            "rows are paired. Give the views real sample IDs, or a row of missing values for each "
            "absent sample."
        )
        return
    mentions = np.bincount(np.concatenate(samples.positions))
    for name, own in views.items():
        alone, lacking = ids[own[mentions[own] == 1]], np.delete(ids, own)
        if (matched := len(own) - len(alone)) < min(len(alone), len(lacking)):
            warn(
                f"{label_of(name)} shares only {matched:,} of its {len(own):,} sample IDs with the "
                f"other views, so {len(ids):,} samples are fitted. It alone has "
                f"{alone[:3].tolist()}, and it lacks {lacking[:3].tolist()}. If those are the same "
                "samples, spell their IDs alike."
            )
            return


def _match_by_position(parts: Parts, ids: dict[Any, pd.Index]) -> Samples:
    count, first = parts.tables[0].shape[0], next(iter(ids), None)
    for name, table in zip(parts.names, parts.tables, strict=True):
        if table.shape[0] != count:
            raise UnequalRowsError(
                f"{label_of(name)} has {table.shape[0]} rows, but view {parts.names[0]!r} has "
                f"{count}. Give each view one row per sample, or give every view sample IDs (a "
                "data frame's index), so that rows are matched by ID."
            )
        if name in ids and not ids[name].equals(ids[first]):
            raise ValueError(
                f"{label_of(name)} lists other sample IDs than view {first!r}, or in another "
                "order, and the views without IDs cannot follow both. Give every view sample IDs."
            )
    rows, known = np.arange(count), np.array(ids[first]) if ids else None
    return Samples(known, count, [rows] * len(parts.names), rows, is_by_id=False)


def _match_by_id(ids: dict[Any, pd.Index], *, is_text: bool) -> Samples:
    for name, own in ids.items():
        if own.has_duplicates:
            sample, count = next(iter(own.value_counts(dropna=False).items()))
            raise ValueError(
                f"{label_of(name)} repeats the sample ID {sample!r} ({count} times). Rows are "
                "matched by ID, so make the IDs unique."
            )
    first, *others = ids.values()
    union = first.append(others).unique()
    positions = [union.get_indexer(own) for own in ids.values()]
    reached, apart = np.arange(len(union)) < len(first), dict(zip(ids, positions, strict=True))
    while tied := [name for name, rows in apart.items() if reached[rows].any()]:
        reached[np.concatenate([apart.pop(name) for name in tied])] = True
    for name in apart:  # which no chain of shared samples ties to the first
        raise DisjointIdsError(
            f"{label_of(name)} shares no sample ID with view {next(iter(ids))!r}: their IDs start "
            f"with {list(ids[name][:2])} and {list(first[:2])}. Rows are matched by ID, so use the "
            "same IDs in every view."
        )
    known = np.array(union)
    return Samples(known, len(known), positions, _sort(known, is_text=is_text), is_by_id=True)


def _as_index(ids: Any) -> pd.Index:
    return pd.Index(ids, tupleize_cols=False)


def are_row_numbers(
    cells: Iterable[Any], heading: str = "#", *, may_be_feature: bool = True
) -> bool:
    """Tell whether a column merely numbers the rows. Without a heading, it counts from 0 or 1."""
    texts = list(map(str, cells))
    if not (texts and all(map(str.isdecimal, texts))) or len(set(texts)) < len(texts):
        return False
    numbers = list(map(int, texts))
    if re.fullmatch(r"X(\.\d+)?", heading):
        # R's name for them is also a likely feature, though no likely sample.
        return not may_be_feature or max(numbers) - min(numbers) == len(numbers) - 1
    is_count = numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    return bool(INDEX_HEADING.fullmatch(heading) or (is_count and _COUNTER.fullmatch(heading)))


def _sort(ids: np.ndarray, *, is_text: bool) -> Indices:
    # A file holds numbers as text. They sort as they would once pandas had read them.
    if is_text and all(isinstance(one, str) and one.isdecimal() for one in ids):
        ids = np.array([int(one) for one in ids])
    try:
        return np.argsort(ids, kind="stable")
    except TypeError:
        return np.argsort([repr(one) for one in ids])
