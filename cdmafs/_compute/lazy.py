"""Visit a matrix that is too large to hold, one block of rows at a time, through Dask."""

import math
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._compute.scheduler import Scheduler
from cdmafs._core.arrays import density, stack
from cdmafs._core.extras import import_extra
from cdmafs._core.types import Indices, Mask, Matrix
from cdmafs._system.pools import serial_blas

# What a function makes of some rows: terms that `+` combines with those of other rows, and either
# an array with an entry for each row, or None.
Visited: TypeAlias = tuple[Sequence[Any], Any]
Step: TypeAlias = Callable[[Matrix], Matrix]

# The approximate algorithm chooses a view's features on this many of its rows, which it holds in
# memory. So a view with no more is loaded.
SAMPLED_ROWS = 4096
_VALUES_PER_BLOCK = 2**22
# A block's sums have some entries for each column, and must not outweigh the block.
_VALUES_PER_COLUMN = 32


@dataclass(frozen=True, eq=False)
class LazyMatrix:
    """Rows of a Dask array, in an order of their own, as they are after some steps."""

    array: Any
    read: Step  # from one of its chunks to an ndarray or a canonical CSR array
    places: Indices  # for each row of the array, its row here, or -1 if it is left out
    shape: tuple[int, int]
    stored_per_row: float  # this sets the blocks, so that the array's own chunks change no sum
    scheduler: Scheduler
    density: float = 1.0
    steps: tuple[Step, ...] = ()
    held: tuple[Indices, Matrix] | None = None  # some of the rows, and their values in memory

    def then(self, step: Step, width: int | None = None) -> "LazyMatrix":
        """Add a step, which must treat each row on its own."""
        shape = self.shape[0], self.shape[1] if width is None else width
        return replace(self, steps=(*self.steps, step), shape=shape, held=None)

    def __getitem__(self, is_kept: Mask) -> "LazyMatrix":
        """Keep the rows that a mask marks."""
        renumbered = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)
        shape = int(is_kept.sum()), self.shape[1]
        return replace(self, places=renumbered[self.places], shape=shape)

    def visit(
        self, title: str, function: Callable[..., Visited], per_row: Sequence[Any]
    ) -> Visited:
        """Make one pass: call `function(block, *its part of per_row, 1)` where each block lies."""
        groups = self._plan(_Task(function, self.steps), per_row)
        totals, by_block = _combine(self.scheduler.compute(groups, title))
        if not by_block:
            return totals, None
        joined = np.empty((self.shape[0], *by_block[0][1].shape[1:]), by_block[0][1].dtype)
        while by_block:
            own, values = by_block.pop()
            joined[own] = values
        return totals, joined

    def load(self) -> Matrix:
        """Return the whole matrix."""
        values = stack(self.visit("loading", _whole, [])[0][0], axis=0)
        places = self.places[self.places >= 0]
        return values if (np.diff(places) > 0).all() else values[np.argsort(places)]

    def _plan(self, task: "_Task", per_row: Sequence[Any]) -> list[Any]:
        """Return delayed results, each of which combines a group of blocks.

        The graph is written out, since each call of `dask.delayed` would walk all of the array's.
        """
        token, parts = uuid.uuid4().hex, []
        tasks: dict[Any, Any] = {f"task-{token}": task}
        for number, (rows, cuts) in enumerate(self._blocks()):
            is_kept = self.places[rows] >= 0
            if len(own := self.places[rows][is_kept]):
                pieces = [(f"cut-{token}", number, i) for i in range(len(cuts))]
                tasks.update(zip(pieces, cuts, strict=True))
                given = _Rows(is_kept, own, [array[own] for array in per_row])
                parts.append((f"visit-{token}", number))
                tasks[parts[-1]] = _visit_block, f"task-{token}", given, pieces
        size = math.isqrt(len(parts))
        groups = {
            (f"combine-{token}", at): (_combine, parts[at : at + size])
            for at in range(0, len(parts), size)
        }
        layers = import_extra("dask.highlevelgraph", "A lazy view").HighLevelGraph
        graph = layers.from_collections(token, tasks | groups, [self.array])
        delayed = import_extra("dask.delayed", "A lazy view").Delayed
        return [delayed(key, graph, layer=token) for key in groups]

    def _blocks(self) -> Iterator[tuple[slice, list[Any]]]:
        """Yield each block's rows of the array, and the tasks that cut its pieces from chunks."""
        n, width = self.array.shape
        size = max(_VALUES_PER_BLOCK, _VALUES_PER_COLUMN * width)
        height = max(1, int(size / max(self.stored_per_row, 1)))
        chunks, starts = self.array.__dask_keys__(), np.cumsum([0, *self.array.chunks[0]])
        for top in range(0, n, height):
            bottom = min(top + height, n)
            ends = [top, *np.unique(starts[(starts > top) & (starts < bottom)]).tolist(), bottom]
            cuts = []
            for first, stop in pairwise(ends):
                chunk = np.searchsorted(starts, first, side="right") - 1
                offset = int(starts[chunk])
                cut = partial(_cut, self.read, first - offset, stop - offset)
                cuts.append((cut, chunks[chunk]))
            yield slice(top, bottom), cuts


def any_density(X: Matrix) -> float:
    """Return the share of values that are not zero, whether or not the matrix is lazy."""
    return X.density if isinstance(X, LazyMatrix) else density(X)


def sampled(X: Matrix, rows: Indices) -> Matrix:
    """Return these rows in memory. A lazy matrix must hold just them already."""
    if isinstance(X, LazyMatrix) and X.held:
        return X.held[1]
    return X if np.array_equal(rows, np.arange(X.shape[0])) else X[rows]


def visit(
    X: Matrix, title: str, function: Callable[..., Visited], n_threads: int, *per_row: Any
) -> Visited:
    """Return `function(X, *per_row, n_threads)`, which a lazy matrix gives block by block."""
    if isinstance(X, LazyMatrix):
        return X.visit(title, function, per_row)
    return function(X, *per_row, n_threads)


# Dask would take dataclasses and tuples apart, in search of tasks.
class _Task:
    def __init__(self, function: Callable[..., Visited], steps: Sequence[Step]) -> None:
        self.function, self.steps = function, steps


class _Rows:
    def __init__(self, is_kept: np.ndarray, places: Indices, given: Sequence[Any]) -> None:
        self.is_kept, self.places, self.given = is_kept, places, given


def _cut(read: Step, start: int, stop: int, chunks: Sequence[Any]) -> Matrix:
    """Join some rows of chunks that lie side by side."""
    parts = []
    for chunk in chunks:
        if stop - start < chunk.shape[0]:
            chunk = (chunk.tocsr() if sparse.issparse(chunk) else chunk)[start:stop]
        parts.append(read(chunk))
    return stack(parts, axis=1)


def _visit_block(task: _Task, rows: _Rows, pieces: Sequence[Matrix]) -> Visited:
    block = stack(pieces, axis=0)
    block = block if rows.is_kept.all() else block[rows.is_kept]
    with serial_blas():
        for step in task.steps:
            block = step(block)
        totals, per_row = task.function(block, *rows.given, 1)
    return totals, [] if per_row is None else [(rows.places, per_row)]


def _whole(block: Matrix, _: int) -> Visited:
    return [[block]], None


def _combine(results: Sequence[Visited]) -> Visited:
    totals, by_block = zip(*results, strict=True)
    sums = [reduce(operator.add, terms) for terms in zip(*totals, strict=True)]
    return sums, [item for items in by_block for item in items]
