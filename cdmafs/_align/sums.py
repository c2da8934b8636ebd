"""Run the alignment kernels on the workers, and add their sums in a fixed order."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.packing import Packed, Weighted
from cdmafs._compute.tiling import Tiling, shard_bounds, tile_pairs
from cdmafs._compute.workers import Workers
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._kernels import alignment


@dataclass(frozen=True, eq=False)
class Point:
    """Where to evaluate: K = exp(-sum_p weights[p] (x_ip - x_jp)^2)."""

    weights: Floats
    columns: Indices | None = None  # all that have weight or need a slope; None is every column


@dataclass
class _Problem:
    """What a worker is sent once, and what it derives from that for the latest point."""

    whole: Packed
    graph: Sparse  # its lower triangle
    factors: Floats  # F, whose F F' adds to G within the blocks
    latest: dict[str, Any] = field(default_factory=dict)

    def layout(self, columns: Indices | None) -> tuple[Packed, Tiling]:
        cached = self.latest.get("layout")
        if cached is None or not np.array_equal(cached[0], np.asarray(columns)):
            packed = self.whole if columns is None else self.whole.restrict(columns)
            cached = self.latest["layout"] = columns, packed, tile_pairs(packed)
        return cached[1:]

    def view(self, point: Point, n_threads: int) -> Weighted:
        cached = self.latest.get("view")
        if cached is None or cached[0] is not point:
            cached = self.latest["view"] = None  # frees the old copy before the new is made
            packed, _ = self.layout(point.columns)
            cached = self.latest["view"] = point, packed.weigh(point.weights, n_threads)
        return cached[1]


class PairSums:
    """Sums over ordered pairs i != j, in the notation of `alignment.pyx`.

    They run over the pairs that lie within one of the packed view's blocks.
    """

    def __init__(self, packed: Packed, graph: Sparse, factors: Floats, workers: Workers) -> None:
        lower = sparse.csr_array(sparse.tril(graph, -1), dtype=packed.dtype).sorted_indices()
        self._problem = _Problem(packed, lower, factors.astype(packed.dtype))
        self._workers = workers

    def moments(self, point: Point) -> tuple[float, float, Floats]:
        """Return the sums of E^2 and of G E, and E's row sums."""
        (squares, on_edges), row_sums = self._over_tiles(point, None)
        return 2 * squares, 2 * on_edges, row_sums

    def spread(self, point: Point, factor: float, shifts: Floats) -> tuple[float, Floats]:
        """Return the sum of M, and of M (x_ip - x_jp)^2 for each column p of the point.

        M_ij = (G_ij + factor E_ij - shifts_i - shifts_j) K_ij.
        """
        packed, _ = self._problem.layout(point.columns)
        products, row_sums = self._over_tiles(point, (factor, shifts))
        squares = alignment.weighted_squares(packed, row_sums, self._workers.n_threads)
        spread = np.zeros(len(point.weights))
        spread[packed.order] = 2 * squares - 4 * products
        return row_sums.sum(), spread

    def _over_tiles(self, point: Point, coefficients: tuple | None) -> tuple[Floats, Floats]:
        n_shards = len(shard_bounds(len(self._problem.layout(point.columns)[1].tasks))) - 1
        parts = self._workers.map(_tile_shards, self._problem, n_shards, point, coefficients)
        totals, row_sums = zip(*parts, strict=True)
        return _add_shards(totals), _add_shards(row_sums)


def _tile_shards(
    problem: _Problem, shards: range, point: Point, coefficients: tuple | None, n_threads: int
) -> tuple[Floats, Floats]:
    view, (_, tiling) = problem.view(point, n_threads), problem.layout(point.columns)
    bounds = shard_bounds(len(tiling.tasks))[shards.start : shards.stop + 1]
    task = view, tiling, tiling.tasks[bounds[0] : bounds[-1]], (problem.graph, problem.factors)
    if coefficients is None:
        totals, row_sums = alignment.moments(*task, n_threads)
    else:
        totals, row_sums = alignment.products(*task, coefficients, n_threads)
    if not tiling.is_blocked:
        row_sums = _add_tasks(row_sums, bounds, n_threads)
    return _add_tasks(totals, bounds, n_threads), row_sums


def _add_tasks(by_task: Floats, bounds: Indices, n_threads: int) -> Floats:
    if len(by_task) == len(bounds) - 1:
        return by_task
    return alignment.add_rows(by_task, bounds - bounds[0], n_threads)


def _add_shards(parts: Any) -> Floats:
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).sum(axis=0)
