"""From the caller's tables to checked views of numbered samples."""

from dataclasses import replace
from typing import Any

import numpy as np

from cdmafs._core.groups import batches_among
from cdmafs._core.records import Study, View
from cdmafs._core.types import Indices
from cdmafs._input.containers import Parts, label_of
from cdmafs._input.covariates import read_nuisance
from cdmafs._input.keywords import per_view
from cdmafs._input.lazy import Reading, in_memory, open_large
from cdmafs._input.samples import match_samples, warn_of_doubtful_ids
from cdmafs._input.values import check_values


def read_views(
    parts: Parts,
    imputes: Any = None,
    reading: Reading | None = None,
    batches: Any = None,
    covariates: Any = None,
) -> Study:
    """Check every view's values, and number the samples. Without `reading`, all are loaded."""
    samples = match_samples(parts)
    warn_of_doubtful_ids(samples, parts.names)
    order = samples.canonical_order
    labels, scores = read_nuisance(batches, covariates, samples)
    number, views = np.argsort(order), []
    width = sum(table.shape[1] for table in parts.tables)
    given = parts.names, parts.tables, samples.positions, per_view("impute", imputes, parts.names)
    for name, table, positions, impute in zip(*given, strict=True):
        if reading and reading.takes_sample(samples.count, width):
            view = open_large(name, table, number[positions], impute, reading)
        else:
            view = _read_whole(name, table, number[positions], impute, reading)
        if len(view.rows) < 2:
            raise ValueError(
                f"{label_of(name)} has {len(view.rows)} sample(s) that are not all NaN, but "
                "features are judged on pairs of samples. Add samples or leave the view out."
            )
        if labels is not None:
            view = replace(view, batches=batches_among(labels, order[view.rows]))
        if scores is not None:
            view = replace(view, covariates=scores[order[view.rows]])
        views.append(view)
    return Study(views, samples.count, order, samples.ids, labels, scores)


def _read_whole(
    name: Any, table: Any, samples: Indices, impute: str | None, reading: Reading | None
) -> View:
    """Return a view in memory, without the samples that it lacks."""
    label = label_of(name)
    values, n_missing = check_values(in_memory(table, label, reading), label, impute)
    present = np.flatnonzero(n_missing < values.shape[1])
    present = present[np.argsort(samples[present], kind="stable")]
    if not np.array_equal(present, np.arange(values.shape[0])):
        values = values[present]
    return View(name, values, samples[present], impute=impute if n_missing[present].any() else None)
