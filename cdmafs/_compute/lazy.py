"""Visit a large matrix one block of rows at a time, whether it is in memory or a Dask array."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from cdmafs._compute.cluster import check_client, default_client, gather
from cdmafs._compute.products import stacked_rows
from cdmafs._compute.workers import Progress, map_threads, thread_pool
from cdmafs._core.arrays import precision_of, row_chunks, slice_rows, stack, store_by_density
from cdmafs._core.exceptions import import_extra
from cdmafs._core.types import Indices, Mask, Matrix
from cdmafs._system.pools import serial_blas

# What a function makes of some rows: terms that `+` combines with those of other rows, and either
# an array with an entry for each row, or None.
Visited: TypeAlias = tuple[Sequence[Any], Any]

_VALUES_PER_BLOCK = 2**20
FILE_READER = "cdmafs-read"  # names the tasks that read a backed file


@dataclass(frozen=True)
class Scheduler:
    """Where a view's passes run, and whether they show their progress."""

    n_threads: int
    client: Any = None  # None takes Dask's default client, if there is one
    verbose: bool = False
    label: str = ""


@dataclass(frozen=True, eq=False)
class LazyMatrix:
    """Rows of a source, in an order of their own."""

    source: Any  # a Dask array, an ndarray or a canonical CSR array
    read: Callable  # from one of a Dask array's chunks to one of the other two
    places: Indices  # for each row of the source, its row here, or -1 if it is left out
    shape: tuple[int, int]
    scheduler: Scheduler

    def __getitem__(self, is_kept: Mask) -> "LazyMatrix":
        """Keep the rows that a mask marks."""
        renumbered = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)
        shape = int(is_kept.sum()), self.shape[1]
        return replace(self, places=renumbered[self.places].astype(self.places.dtype), shape=shape)

    def visit(self, title: str, function: Callable[..., Visited], *per_row: Any) -> Visited:
        """Make one pass: call `function(block, *its part of per_row, 1)` where each block lies."""
        task = partial(_visit_rows, function)
        run = self._run_on_dask if hasattr(self.source, "dask") else self._run_in_memory
        with Progress(0, verbose=self.scheduler.verbose, unit="part") as progress:
            progress.set_description(f"{self.scheduler.label}: {title}")
            totals, by_block = reduce(_combine, run(task, per_row, progress))
        if not by_block:
            return totals, None
        joined = np.empty((self.shape[0], *by_block[0][1].shape[1:]), by_block[0][1].dtype)
        for places, values in by_block:
            joined[places] = values
        return totals, joined

    def load(self, title: str = "fetching") -> Matrix:
        """Return the whole matrix."""
        rows = np.arange(self.shape[0], dtype=self.places.dtype)
        (parts,), _ = self.visit(title, lambda X, at, _: ([[pick_rows(X, at)]], None), rows)
        return join_rows(parts, self.scheduler.n_threads)[1]

    def _given(self, rows: slice, per_row: Sequence[Any]) -> tuple[Indices, list[Any]]:
        places = self.places[rows]
        return places, [array[places[places >= 0]] for array in per_row]

    def _run_in_memory(self, task: Any, per_row: Any, progress: Progress) -> Iterable[Visited]:
        def visit_run(rows: slice) -> Visited:
            return task(slice_rows(self.source, rows), self._given(rows, per_row))

        progress.reset(len(runs := row_chunks(self.source, _VALUES_PER_BLOCK)))
        for result in map_threads(visit_run, runs, self.scheduler.n_threads):
            progress.update()
            yield result

    def _run_on_dask(self, task: Any, per_row: Any, progress: Progress) -> Iterable[Visited]:
        results, client = self._delayed(task, per_row), self.scheduler.client or default_client()
        progress.reset(len(keys := {result.key for result in results}))
        if client is not None and _can_be_sent(self.source):
            check_client(client)
            submit = partial(client.compute, results, optimize_graph=False)
            return gather(client, submit, lambda done: progress.update(done - progress.n))
        count = None, None, None, lambda key, *_: progress.update(key in keys), None
        options = {"scheduler": "threads", "optimize_graph": False, "callbacks": [count]}
        with thread_pool(self.scheduler.n_threads) as pool:
            return import_extra("dask", "A lazy view").compute(*results, pool=pool, **options)

    def _delayed(self, task: Callable[..., Visited], per_row: Sequence[Any]) -> list[Any]:
        """Return delayed results, each of which combines a group of chunks."""
        module, heights = import_extra("dask.array", "A lazy view"), self.source.chunks[0]
        given = np.empty(len(heights), object)
        for at, ends in enumerate(pairwise(np.cumsum([0, *heights]))):
            given[at] = self._given(slice(*ends), per_row)
        by_chunk = module.blockwise(
            *(partial(_visit_chunks, task, self.read), "i"),
            *(module.from_array(given, 1, name=False), "i", self.source, "ij"),
            align_arrays=False,
            adjust_chunks={"i": 1},
            token="cdmafs",
            meta=np.empty(0, object),
        )
        groups = by_chunk.rechunk(math.isqrt(len(heights)))
        return list(groups.map_blocks(partial(reduce, _combine), meta=given[:0]).to_delayed())


def visit(
    X: Matrix, title: str, function: Callable[..., Visited], n_threads: int, *per_row: Any
) -> Visited:
    """Return `function(X, *per_row, n_threads)`, which a lazy matrix gives block by block."""
    if isinstance(X, LazyMatrix):
        return X.visit(title, function, *per_row)
    return function(X, *per_row, n_threads)


def pick_rows(block: Matrix, rows: Indices) -> tuple[Indices, Matrix]:
    """Return the numbers that are not -1, and their rows of the block, to go to `join_rows`."""
    if (rows < 0).any():
        block, rows = block[rows >= 0], rows[rows >= 0]
    return rows, store_by_density(block, precision_of(block)) if len(rows) else None


def join_rows(parts: Sequence[tuple[Indices, Matrix]], n_threads: int) -> tuple[Indices, Matrix]:
    """Join picked rows in the order of their numbers. Without any, the matrix is None."""
    rows = np.concatenate([rows for rows, _ in parts])
    if not len(rows):
        return rows, None
    blocks = [values for _, values in parts if values is not None]
    return np.sort(rows), stacked_rows(blocks, np.argsort(rows), n_threads)


def _can_be_sent(array: Any) -> bool:
    """Tell whether workers can compute a Dask array. They cannot read a file that is open here."""
    try:
        import cloudpickle  # which comes with Dask

        cloudpickle.dumps(array.dask, 5, buffer_callback=lambda _: None)
    except TypeError:
        return False
    return not any(str(layer).startswith(FILE_READER) for layer in array.dask.layers)


def _visit_rows(function: Callable[..., Visited], values: Matrix, given: tuple) -> Visited:
    """Visit those of these rows of the source that have a place."""
    places, per_row = given
    if (places < 0).any():
        values, places = values[places >= 0], places[places >= 0]
    results: list[Visited] = [((), [])]
    for rows in row_chunks(values, 2 * _VALUES_PER_BLOCK):
        block = values if rows.stop - rows.start == len(places) else values[rows]
        with serial_blas(is_helper=True):
            totals, found = function(block, *(array[rows] for array in per_row), 1)
        results.append((totals, [] if found is None else [(places[rows], found)]))
    return reduce(_combine, results)


def _visit_chunks(task: Callable[..., Visited], read: Callable, given: Any, chunks: Any) -> Any:
    """Visit chunks that lie side by side. Dask takes the result as an array of one object."""
    result = np.empty(1, object)
    result[0] = (), []
    if (given[0][0] >= 0).any():
        values = stack([read(chunk) for chunk in chunks if chunk.shape[1]], axis=1)
        result[0] = task(values, given[0])
    return result


def _combine(first: Visited, second: Visited) -> Visited:
    """Combine what two sets of rows gave. A set without rows gives no terms."""
    totals = list(map(operator.add, first[0], second[0])) or first[0] or second[0]
    return totals, first[1] + second[1]
