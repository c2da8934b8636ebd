"""From the caller's tables to checked views: loaded, or left where they are if they are large."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cdmafs._compute.lazy import LazyMatrix, Scheduler, Visited, join_rows, pick_rows, visit
from cdmafs._core.arrays import batches_among, density, take_rows
from cdmafs._core.exceptions import warn
from cdmafs._core.records import Study, View
from cdmafs._core.types import Indices, Mask, Matrix
from cdmafs._input.constraints import with_constraints
from cdmafs._input.containers import Parts, label_of, without_excluded
from cdmafs._input.covariates import read_nuisance
from cdmafs._input.keywords import per_view
from cdmafs._input.labels import with_given
from cdmafs._input.matrices import as_table, bare, is_lazy
from cdmafs._input.samples import match_samples, warn_of_doubtful_ids
from cdmafs._input.stored import as_dask, empty_chunk
from cdmafs._input.values import as_numbers, check_values, inspect_values, unusable
from cdmafs._system.limits import require_bytes
from cdmafs._system.pools import count_threads

MOST_SAMPLES = 20_000  # that are fitted. More of a common kind say nothing new about the features.
# Very wide views get a smaller sample, which holds about this many values.
_SAMPLED_VALUES, _LEAST_SAMPLES = 2**29, 4096
# Loading holds the blocks and their join, and a fit then makes a scaled copy.
_COPIES = 3


@dataclass(frozen=True)
class Reading:
    """How lazy and large views are to be read."""

    scheduler: Scheduler
    least_sampled: float = 0  # up to this many samples are fitted whole, however wide they are
    needed_whole_by: str | None = None  # the setting, if any, that makes that count infinite


def sample_size(values_per_sample: float) -> int:
    """Return how many samples to hold in memory."""
    return int(min(MOST_SAMPLES, max(_LEAST_SAMPLES, _SAMPLED_VALUES / max(values_per_sample, 1))))


def read_views(
    parts: Parts, imputes: Any = None, reading: Reading | None = None, nuisance: Any = (None, None)
) -> Study:
    """Check every view's values, and number the samples. Without `reading`, all are loaded."""
    samples = match_samples(parts)
    warn_of_doubtful_ids(samples, parts.names)
    order = samples.canonical_order
    labels, scores = read_nuisance(samples, *nuisance)
    number, views = np.argsort(order), []
    most = sample_size(sum(table.shape[1] for table in parts.tables) / 4)
    given = parts.names, parts.tables, samples.positions, per_view("impute", imputes, parts.names)
    for name, table, positions, impute in zip(*given, strict=True):
        if reading and samples.count > max(most, reading.least_sampled):
            view = _open_large(name, table, number[positions], impute, reading)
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


def read_study(
    params: dict, parts: Parts, lists: list, reading: Reading, given: dict, extra: Any = ()
) -> tuple[Study, list[Mask]]:
    """Read views with a selector's keywords and the arguments of its fit. Return the read columns.

    Excluded ones are dropped before any value is read, unless a list of masks in `extra` has them.
    """
    is_read = [np.any(own, 0) for own in zip((c.is_allowed for c in lists), *extra, strict=True)]
    parts, nuisance = without_excluded(parts, is_read), map(given.get, ("batches", "covariates"))
    study = read_views(parts, params["impute"], reading, list(nuisance))
    study = replace(study, views=list(map(with_constraints, study.views, lists, is_read)))
    return with_given(study, given.get("graph"), params.get("class_weight")), is_read


def warn_of_undetected(view: View) -> None:
    """Name the included features that no sample has."""
    columns, names = view.included, np.array(view.included_names, object)

    def count(block: Matrix, _: int) -> Visited:
        return [(abs(block[:, columns]) > 0).sum(axis=0)], None

    # A pilot mostly settles it, without a pass over a large view.
    for values in [view.pilot.values, view.values] if view.pilot else [view.values]:
        if len(columns):
            is_absent = visit(values, "included", count, 1)[0][0] == 0
            columns, names = columns[is_absent], names[is_absent]
    if len(columns):
        warn(
            f"{label_of(view.name)} never detects {names.tolist()}. "
            "They keep the places that include gives them, but tell no samples apart."
        )


def _read_whole(
    name: Any, table: Any, samples: Indices, impute: str | None, reading: Reading | None
) -> View:
    """Return a view in memory, without the samples that it lacks."""
    label = label_of(name)
    values, n_missing = check_values(in_memory(table, label, reading), label, impute)
    present = np.flatnonzero(n_missing < values.shape[1])
    present = present[np.argsort(samples[present], kind="stable")]
    impute = impute if n_missing[present].any() else None
    return View(name, take_rows(values, present), samples[present], impute=impute)


def in_memory(table: Any, label: str, reading: Reading | None = None) -> Any:
    """Return a table, with its values loaded if they are lazy and if they fit."""
    if not is_lazy(bare(table)):
        return table
    reading = reading or Reading(Scheduler(count_threads()), np.inf, "this call")
    lazy = _open(bare(table), label, reading)
    n_bytes = lazy.source.nbytes
    is_sparse = not isinstance(empty_chunk(lazy.source), np.ndarray)
    if is_sparse and (first := lazy.source.blocks[0, 0]).size:
        share = density(_open(first, label, reading).load("size"))
        n_bytes *= share * (1 + 4 / first.dtype.itemsize)  # with the indices
    task = f"{label} has few rows or one chunk of them, so it is loaded whole, and that"
    cure = "Store a long view by rows (CSR), in chunks of some thousands."
    if reading.needed_whole_by:
        task = f"{label} must be whole for {reading.needed_whole_by}, and that"
        cure = "The default settings fit a sample of a large view."
    require_bytes(_COPIES * n_bytes, task, cure)
    return lazy.load() if table is bare(table) else replace(table, values=lazy.load())


def _open_large(
    name: Any, table: Any, samples: Indices, impute: str | None, reading: Reading
) -> View:
    """Check a view in one pass, which also fetches a pilot: a uniform sample of its rows."""
    label, n_threads = label_of(name), reading.scheduler.n_threads
    if is_lazy(bare(table)) and as_dask(bare(table)).numblocks[0] == 1:
        table = in_memory(table, label, reading)  # or every pass would begin by reading it all
    source = bare(table) if is_lazy(bare(table)) else as_numbers(table, label, n_threads)
    lazy = _open(source, label, reading)
    (n, width), order = lazy.shape, np.argsort(samples, kind="stable")
    pilot = np.full(n, -1, lazy.places.dtype)
    drawn = np.random.default_rng(0).choice(n, min(n, sample_size(width) // 2), replace=False)
    pilot[order[drawn]] = drawn
    (faults, parts), n_missing = lazy.visit("checking", partial(_check, impute), lazy.places, pilot)
    if faults:
        raise unusable(table, min(faults), label, n_missing)
    ranks, values = join_rows(parts, n_threads)
    present, places = order[n_missing[order] < width], np.full(n, -1, lazy.places.dtype)
    places[present] = np.arange(len(present))
    lazy = replace(lazy, places=places, shape=(len(present), width))
    impute = impute if n_missing[present].any() else None
    held = View(name, values, places[order[ranks]], impute=impute)
    return View(name, lazy, samples[present], impute=impute, pilot=held)


def _open(values: Any, label: str, reading: Reading) -> LazyMatrix:
    source = as_dask(values) if is_lazy(values) else values
    scheduler = replace(reading.scheduler, label=label)
    places = np.arange(source.shape[0], dtype=np.int32 if source.shape[0] < 2**31 else np.int64)

    def read(chunk: Any) -> Matrix:
        return as_numbers(as_table(chunk, label), label)

    return LazyMatrix(source, read, places, source.shape, scheduler)


def _check(impute: str | None, block: Matrix, rows: Indices, pilot: Indices, _: int) -> Visited:
    faults, n_missing = inspect_values(block, impute)
    faults = [(is_gap, int(rows[row]), column) for is_gap, row, column in faults]
    picked = pick_rows(block, np.where(n_missing < block.shape[1], pilot, -1))
    return [faults, [picked]], n_missing
