"""Which row of each view describes which sample."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._core.extras import import_extra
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
    tables = dict(zip(parts.names, parts.tables, strict=True))
    ids = {name: own for name, table in tables.items() if (own := row_names(table)) is not None}
    # A lone AnnData object is matched with nothing, and its cells often share names.
    is_lone = len(tables) == 1 and is_anndata(getattr(parts.tables[0], "source", None))
    if parts.whole is None and len(ids) == len(tables) and not is_lone:
        return _match_by_id(tables, ids)
    return _match_by_position(tables, ids)


def find_samples(ids: np.ndarray, index: Any, label: str, *, may_lack: bool = False) -> Indices:
    """Return the position of each sample among the IDs of the argument called `label`.

    With `may_lack`, some samples may be absent, and get -1.
    """
    wanted, listed = _keys(ids), _keys(index)
    if wanted == listed:
        return np.arange(len(ids))
    cure = "Give it the views' IDs, or no IDs and the order of the first view."
    if repeat := _first_repeat(wanted) or _first_repeat(listed):
        raise ValueError(f"{label} cannot be matched, since the ID {repeat[0]!r} repeats. {cure}")
    place_of = {sample: place for place, sample in enumerate(listed)}
    absent = [sample for sample in wanted if sample not in place_of]
    if len(absent) > (len(wanted) - 1 if may_lack else 0):
        raise ValueError(
            f"{label} lacks {len(absent)} of the views' sample IDs, such as {absent[0]!r}. {cure}"
        )
    return np.array([place_of.get(sample, -1) for sample in wanted])


def _match_by_position(tables: dict[Any, Any], ids: dict[Any, list[Any]]) -> Samples:
    first, count = next((name, table.shape[0]) for name, table in tables.items())
    for name, table in tables.items():
        if table.shape[0] != count:
            raise UnequalRowsError(
                f"{label_of(name)} has {table.shape[0]} rows, but view {first!r} has {count}. "
                "Give each view one row per sample, or give every view sample IDs (a data frame's "
                "index), so that rows are matched by ID."
            )
    labelled = list(ids)
    for name in labelled[1:]:
        if _keys(ids[name]) != _keys(ids[labelled[0]]):
            raise ValueError(
                f"{label_of(name)} lists other sample IDs than view {labelled[0]!r}, or in another "
                "order, and the views without IDs cannot follow both. Give every view sample IDs."
            )
    rows = np.arange(count)
    known = _id_array([tables[labelled[0]]]) if labelled else None
    return Samples(known, count, [rows] * len(tables), rows, is_by_id=False)


def _match_by_id(tables: dict[Any, Any], ids: dict[Any, list[Any]]) -> Samples:
    number_of: dict[Any, int] = {}
    positions = []
    for name, own in ids.items():
        if repeat := _first_repeat(own):
            raise ValueError(
                f"{label_of(name)} repeats the sample ID {repeat[0]!r} ({repeat[1]} times). Rows "
                "are matched by ID, so make the IDs unique."
            )
        numbers = [number_of.setdefault(sample, len(number_of)) for sample in _keys(own)]
        positions.append(np.array(numbers))
    _check_overlap(ids, positions, len(number_of))
    _, first_mentions = np.unique(np.concatenate(positions), return_index=True)
    union = _id_array(list(tables.values()))[first_mentions]
    is_text = not any(map(is_pandas, tables.values()))
    return Samples(union, len(union), positions, _sort(union, is_text=is_text), is_by_id=True)


def _check_overlap(ids: dict[Any, list[Any]], positions: list[Indices], count: int) -> None:
    """Refuse views that no chain of shared samples ties to the first."""
    reached = np.zeros(count, dtype=bool)
    reached[positions[0]] = True
    apart = dict(zip(ids, positions, strict=True))
    while tied := [name for name, rows in apart.items() if reached[rows].any()]:
        for name in tied:
            reached[apart.pop(name)] = True
    if apart:
        first, name = next(iter(ids)), next(iter(apart))
        raise DisjointIdsError(
            f"{label_of(name)} shares no sample ID with view {first!r}: their IDs start with "
            f"{ids[name][:2]} and {ids[first][:2]}. Rows are matched by ID, so use the same IDs "
            "in every view."
        )


def warn_of_doubtful_ids(samples: Samples, names: Sequence[Any]) -> None:
    """Warn if the IDs are mere row numbers, or match under half of those that they could."""
    if samples.ids is None or all(len(own) == samples.count for own in samples.positions):
        return
    if all(are_row_numbers(samples.ids[own]) for own in samples.positions):
        spans = ", ".join(
            f"{samples.ids[own[0]]} to {samples.ids[own[-1]]} in view {name!r}"
            for name, own in zip(names, samples.positions, strict=True)
        )
        warn(
            f"Rows are matched by ID, but the IDs look like row numbers, and differ: {spans}. "
            "Unless a number means the same sample in every view, the wrong rows are paired. Give "
            "the views real sample IDs, or a row of missing values for each absent sample."
        )
        return
    mentions = np.bincount(np.concatenate(samples.positions))
    for name, own in zip(names, samples.positions, strict=True):
        alone = own[mentions[own] == 1]
        matched, elsewhere = len(own) - len(alone), np.setdiff1d(np.arange(samples.count), own)
        if matched < min(len(alone), len(elsewhere)):
            warn(
                f"{label_of(name)} shares only {matched:,} of its {len(own):,} sample IDs with the "
                f"other views, so {samples.count:,} samples are fitted. It alone has "
                f"{samples.ids[alone[:3]].tolist()}, and it lacks "
                f"{samples.ids[elsewhere[:3]].tolist()}. If those are the same samples, spell "
                "their IDs alike."
            )
            return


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


def _keys(ids: Iterable[Any]) -> list[Any]:
    """Make NaN equal to itself, as it is in a pandas index: Python compares by identity first."""
    if isinstance(ids, np.ndarray):
        # pandas turns NumPy's dates into the objects that its own index yields.
        is_dated = ids.dtype.kind in "mM"
        ids = import_extra("pandas", "Dates as IDs").Index(ids) if is_dated else ids.tolist()
    return [math.nan if isinstance(one, float) and math.isnan(one) else one for one in ids]


def _id_array(tables: list[Any]) -> np.ndarray:
    """Join the tables' IDs, keeping their type if they share one."""
    arrays = [
        table.index.to_numpy() if is_pandas(table) else np.fromiter(row_names(table) or (), object)
        for table in tables
    ]
    is_mixed = len({array.dtype.kind for array in arrays}) > 1
    return np.concatenate(arrays, dtype=object if is_mixed else None)


def _sort(ids: np.ndarray, *, is_text: bool) -> Indices:
    # A file holds numbers as text. They sort as they would once pandas had read them.
    if is_text and all(isinstance(one, str) and one.isdecimal() for one in ids):
        ids = np.array([int(one) for one in ids])
    try:
        return np.argsort(ids, kind="stable")
    except TypeError:
        return np.argsort([repr(one) for one in ids])


def _first_repeat(ids: Sequence[Any]) -> tuple[Any, int] | None:
    """Return the first ID that occurs more than once, and its count."""
    return next((item for item in Counter(_keys(ids)).items() if item[1] > 1), None)
