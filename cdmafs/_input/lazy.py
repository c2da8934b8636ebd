"""Open a lazy view: check it in one pass and leave it where it is, or else load it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.lazy import SAMPLED_ROWS, LazyMatrix, Visited
from cdmafs._compute.scheduler import Scheduler
from cdmafs._core.types import Indices, Matrix
from cdmafs._input.gaps import KnownValues, fill_gaps
from cdmafs._input.matrices import as_numbers, as_table, bare
from cdmafs._input.stored import (
    SPARSE_GUESS,
    as_dask,
    from_memory,
    has_sparse_chunks,
    is_lazy,
    reads_open_file,
)
from cdmafs._input.values import count_missing, first_unusable, unusable
from cdmafs._prepare.profile import COUNTS_DENSITY
from cdmafs._system.cores import count_threads
from cdmafs._system.memory import require_bytes

# Loading holds the blocks and their join, and a fit then makes a scaled copy.
_COPIES = 3


@dataclass(frozen=True)
class Reading:
    """How one lazy view is to be read."""

    scheduler: Scheduler
    needed_whole_by: str | None = None  # the setting, if any, that cannot work block by block


def in_memory(table: Any, label: str, reading: Reading | None = None) -> Any:
    """Return a table, with its values loaded if they are lazy and if they fit."""
    if not is_lazy(bare(table)):
        return table
    reading = reading or Reading(Scheduler(count_threads()), "this call")
    lazy = _open(table, label, reading)
    _require_room(lazy, label, reading.needed_whole_by)
    values = lazy.load()
    return values if table is bare(table) else replace(table, values=values)


def can_stream(table: Any, reading: Reading | None) -> bool:
    """Tell whether a view is lazy, and may and should stay so."""
    if reading is None or reading.needed_whole_by or not is_lazy(bare(table)):
        return False
    return table.shape[0] > SAMPLED_ROWS


def stream(
    table: Any, label: str, samples: Indices, impute: str | None, reading: Reading
) -> tuple[Matrix, Indices]:
    """Check a lazy view. Return it without the samples that it lacks, and those that it has."""
    lazy = _open(table, label, reading)
    if lazy.array.numblocks[0] == 1:  # every pass would read it all before it could start
        held = from_memory(bare(in_memory(table, label, reading)), SAMPLED_ROWS)
        lazy = replace(lazy, array=held, scheduler=replace(lazy.scheduler, is_local=True))
    n, width = lazy.shape
    totals, n_missing = lazy.visit("checking", partial(_check, impute), [np.arange(n)])
    faults, n_stored, n_dense_blocks, *known = totals
    if faults:
        row, column, is_gap = min(faults, key=lambda fault: (fault[2], fault[0]))
        raise unusable(table, (row, column), label, is_gap=is_gap, n_missing=n_missing)
    present = np.flatnonzero(n_missing < width)
    present = present[np.argsort(samples[present], kind="stable")]
    places = np.full(n, -1)
    places[present] = np.arange(len(present))
    n_gaps = int(n_missing[present].sum())
    fills = known[0].fills(impute) if n_gaps else None
    n_stored -= int(n_missing.sum()) - (n_gaps if fills is not None and fills.any() else 0)
    density = n_stored / max(len(present) * width, 1)
    stored = width if n_dense_blocks or density > COUNTS_DENSITY else density * width
    shape = len(present), width
    lazy = replace(lazy, places=places, shape=shape, stored_per_row=stored, density=density)
    if fills is not None:
        lazy = lazy.then(partial(fill_gaps, fills=fills))
    if 0 < len(present) <= SAMPLED_ROWS:
        return lazy.load(), samples[present]
    return lazy, samples[present]


def _open(table: Any, label: str, reading: Reading) -> LazyMatrix:
    array = as_dask(bare(table))
    n, width = array.shape
    scheduler = replace(reading.scheduler, label=label, is_local=reads_open_file(array))
    stored = width / SPARSE_GUESS if has_sparse_chunks(array) else width
    return LazyMatrix(array, partial(_read, label), np.arange(n), (n, width), stored, scheduler)


def _read(label: str, chunk: Any) -> Matrix:
    return as_numbers(as_table(chunk, label), label)


def _require_room(lazy: LazyMatrix, label: str, needed_whole_by: str | None) -> None:
    """Refuse to load too large a view. A sparse one is judged by its first chunk."""
    (n, width), array = lazy.shape, lazy.array
    if not has_sparse_chunks(array):
        n_bytes = n * width * array.dtype.itemsize
    else:
        first = array.blocks[0, 0]
        places = np.arange(first.shape[0])
        trial = replace(lazy, array=first, places=places, shape=first.shape)
        n_bytes = trial.visit("size", _size, [])[0][0] * n * width / first.size if first.size else 0
    if needed_whole_by:
        task = f"{label} must be whole for {needed_whole_by}, and that"
        cure = "The default settings read a view block by block."
    else:
        task = f"{label} has few rows or one chunk of them, so it is loaded whole, and that"
        cure = "Store a long view by rows (CSR), in chunks of some thousands."
    require_bytes(_COPIES * n_bytes, task, cure)


def _size(block: Matrix, _: int) -> Visited:
    return [
        block.data.nbytes + block.indices.nbytes if sparse.issparse(block) else block.nbytes
    ], None


def _check(impute: str | None, block: Matrix, rows: Indices, _: int) -> Visited:
    faults, n_missing = [], count_missing(block)
    if place := first_unusable(block, allow_missing_samples=True, allow_gaps=impute is not None):
        faults.append((int(rows[place[0]]), place[1], bool(np.isnan(block[place]))))
    is_sparse = sparse.issparse(block)
    totals = [faults, block.nnz if is_sparse else np.count_nonzero(block), int(not is_sparse)]
    return totals if impute is None else [*totals, KnownValues.of(block)], n_missing
