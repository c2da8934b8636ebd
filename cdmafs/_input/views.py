"""From the caller's tables to checked views of numbered samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cdmafs._core.groups import renumbered
from cdmafs._core.records import Study, View
from cdmafs._core.types import Indices, Matrix
from cdmafs._input.batches import read_batches
from cdmafs._input.containers import Parts, label_of
from cdmafs._input.gaps import impute_gaps
from cdmafs._input.lazy import Reading, can_stream, in_memory, stream
from cdmafs._input.samples import match_samples, warn_of_doubtful_ids
from cdmafs._input.values import check_values, count_missing


def read_views(
    parts: Parts,
    impute: str | None = None,
    readings: Sequence[Reading] | None = None,
    batches: Any = None,
) -> Study:
    """Check every view's values, and number the samples. Without `readings`, lazy views load."""
    samples = match_samples(parts)
    warn_of_doubtful_ids(samples, parts.names)
    order = samples.canonical_order
    labels = None if batches is None else read_batches(batches, samples)
    number, views = np.argsort(order), []
    for at, (name, table) in enumerate(zip(parts.names, parts.tables, strict=True)):
        label, own = label_of(name), number[samples.positions[at]]
        reading = readings[at] if readings else None
        if reading and can_stream(table, reading):
            values, rows = stream(table, label, own, impute, reading)
        else:
            values, rows = _read_whole(in_memory(table, label, reading), label, own, impute)
        if len(rows) < 2:
            raise ValueError(
                f"{label} has {len(rows)} sample(s) that are not all NaN, but features are judged "
                "on pairs of samples. Add samples or leave the view out."
            )
        groups = None if labels is None else renumbered(labels[order[rows]])
        views.append(
            View(name, values, rows, groups if groups is not None and groups.any() else None)
        )
    return Study(views, samples.count, order, samples.ids, labels)


def _read_whole(
    table: Any, label: str, samples: Indices, impute: str | None
) -> tuple[Matrix, Indices]:
    """Return a view without the samples that it lacks, and those that it has."""
    values = check_values(table, label, impute)
    n_missing = count_missing(values)
    present = np.flatnonzero(n_missing < values.shape[1])
    present = present[np.argsort(samples[present], kind="stable")]
    if not np.array_equal(present, np.arange(values.shape[0])):
        values = values[present]
    return impute_gaps(values, impute) if n_missing[present].any() else values, samples[present]
