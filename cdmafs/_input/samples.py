"""Which row of each view describes which sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cdmafs._input.containers import Parts, label_of
from cdmafs._input.matrices import is_pandas
from cdmafs._typing import Indices


@dataclass(frozen=True)
class Samples:
    """The samples in the caller's order: the first view's, then those that it lacks."""

    ids: Any  # a pandas index, or None if no view has one
    count: int
    positions: list[Indices]  # for each view, the sample that each row describes
    is_by_index: bool

    def canonical_order(self) -> Indices:
        """Order the samples by ID, so that a result cannot depend on how frames were sorted."""
        if not self.is_by_index:
            return np.arange(self.count)
        try:
            return self.ids.argsort()
        except TypeError:
            return np.argsort([repr(sample) for sample in self.ids])


def match_samples(parts: Parts) -> Samples:
    """Match pandas views by index, and all others by position."""
    frames = {n: t for n, t in zip(parts.names, parts.tables, strict=True) if is_pandas(t)}
    if parts.whole is None and len(frames) == len(parts.tables):
        return _match_by_index(frames)
    count = parts.tables[0].shape[0]
    for name, table in zip(parts.names, parts.tables, strict=True):
        if table.shape[0] != count:
            raise ValueError(
                f"{label_of(name)} has {table.shape[0]} rows, but view {parts.names[0]!r} has "
                f"{count}. Give each view one row per sample, or make every view a pandas data "
                "frame so that rows are matched by index."
            )
    indexes = [frame.index for frame in frames.values()]
    for name, index in zip(frames, indexes, strict=True):
        if not index.equals(indexes[0]):
            raise ValueError(
                f"{label_of(name)} has another index than view {next(iter(frames))!r}, and the "
                "views without an index cannot follow both. Make every view a pandas data frame."
            )
    ids = indexes[0] if indexes else None
    return Samples(ids, count, [np.arange(count)] * len(parts.tables), is_by_index=False)


def _match_by_index(frames: dict[Any, Any]) -> Samples:
    for name, frame in frames.items():
        if not frame.index.is_unique:
            repeated = frame.index[frame.index.duplicated()].tolist()[0]
            raise ValueError(
                f"{label_of(name)} repeats the sample ID {repeated!r} in its index. Rows are "
                "matched by index, so make the IDs unique."
            )
    first, *others = (frame.index for frame in frames.values())
    ids = (first.append(others) if others else first).unique()
    positions = [ids.get_indexer(frame.index) for frame in frames.values()]
    _check_overlap(frames, positions, len(ids))
    return Samples(ids, len(ids), positions, is_by_index=True)


def _check_overlap(frames: dict[Any, Any], positions: list[Indices], count: int) -> None:
    """Refuse views that no chain of shared samples ties to the first."""
    reached = np.zeros(count, dtype=bool)
    reached[positions[0]] = True
    apart = dict(zip(frames, positions, strict=True))
    while tied := [name for name, rows in apart.items() if reached[rows].any()]:
        for name in tied:
            reached[apart.pop(name)] = True
    if apart:
        first, name = next(iter(frames)), next(iter(apart))
        raise ValueError(
            f"{label_of(name)} shares no sample ID with view {first!r}: their indexes start with "
            f"{frames[name].index[:2].tolist()} and {frames[first].index[:2].tolist()}. Rows are "
            "matched by index, so use the same IDs in every view."
        )
