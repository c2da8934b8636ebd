"""Stage 4: the centred alignment of a view's RBF kernel with a graph, as a function of w = s^2.

H centres, G is the graph, and K_ij = exp(-sum_p w_p (x_ip - x_jp)^2 / sigma2). The matrix
C = HGH is never stored: C_ij = G_ij - u_i - u_j. A derivative in w is called a slope.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._compute.packing import Packed, Tiling, Weighted, tile_pairs
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import stack
from cdmafs._core.types import Floats, Indices, Matrix, Sparse
from cdmafs._kernels import alignment
from cdmafs._kernels.rows import center

# Each column's w / sigma2, and all columns that have weight or need a slope, or None for every one.
Point: TypeAlias = tuple[Floats, Indices | None]


@dataclass
class _Problem:
    """What a worker is sent once, and what it derives from that for the latest point."""

    whole: Packed
    graph: tuple[Sparse, Floats]  # the lower triangle of a sparse part, and F for a part F F'
    last_layout: Any = None
    last_view: Any = None

    def layout(self, columns: Indices | None) -> tuple[Packed, Tiling]:
        if not (self.last_layout and np.array_equal(self.last_layout[0], np.asarray(columns))):
            packed = self.whole if columns is None else self.whole.restrict(columns)
            self.last_layout = columns, packed, tile_pairs(packed)
        return self.last_layout[1:]

    def view(self, point: Point, n_threads: int) -> Weighted:
        if (found := self.last_view) is None or found[0] is not point:
            found = self.last_view = None  # frees the old copy before the new is made
            found = self.last_view = point, self.layout(point[1])[0].weigh(point[0], n_threads)
        return found[1]


class Pairs:
    """Sums over a view's ordered pairs i != j, in the notation of `alignment.pyx`.

    The target is a symmetric, sparse graph, or else a thin, dense F that stands for F F'.
    """

    def __init__(self, packed: Packed, target: Matrix, workers: Workers) -> None:
        n, is_thin = target.shape[0], not sparse.issparse(target)
        # Once F is centred, so is F F', and it needs no shifts.
        graph = sparse.csr_array((n, n)) if is_thin else target
        factors = center(target) if is_thin else np.empty((n, 0))
        degrees = graph.astype(np.float64, copy=False).sum(axis=1)
        #: u, and the sum of C over the pairs, which stands in for minus its trace.
        self.shifts = _shifts(degrees)
        trace = graph.diagonal().sum(dtype=np.float64) + np.square(factors).sum()
        self.offset = degrees.sum() - trace - 2 * (n - 1) * self.shifts.sum()
        squares = np.square(graph.data, dtype=np.float64).sum()
        centered = squares - 2 * (degrees @ degrees) / n + (degrees.sum() / n) ** 2
        #: |C|.
        self.graph_norm = float(np.sqrt(centered)) if centered > 1e-12 * squares else 0.0
        self.graph_norm += float(np.linalg.norm(factors.T @ factors))
        lower = sparse.csr_array(sparse.tril(graph, -1), dtype=packed.dtype).sorted_indices()
        self._problem = _Problem(packed, (lower, factors.astype(packed.dtype)))
        self._workers = workers

    def moments(self, point: Point) -> tuple[float, float, Floats]:
        """Return Tr(CK), the sum of the squares of E = K - 1, and E's row sums."""
        (squares, on_edges), row_sums = self._over_tiles(point, None)
        return float(2 * on_edges - 2 * (self.shifts @ row_sums)), 2 * squares, row_sums

    def spread(self, point: Point, factor: float, shifts: Floats) -> tuple[float, Floats]:
        """Return the sum of M, and of M (x_ip - x_jp)^2 for each column p of the point.

        M_ij = (G_ij + factor E_ij - shifts_i - shifts_j) K_ij.
        """
        packed, spread = self._problem.layout(point[1])[0], np.zeros(len(point[0]))
        products, row_sums = self._over_tiles(point, (factor, shifts))
        squares = alignment.weighted_squares(packed, row_sums, self._workers.n_threads)
        spread[packed.order] = 2 * squares - 4 * products
        return row_sums.sum(), spread

    def _over_tiles(self, point: Point, coefficients: tuple | None) -> list[Floats]:
        """Run a kernel on the workers, and add its sums in a fixed order."""
        n_shards = len(self._problem.layout(point[1])[1].shards) - 1
        parts = self._workers.map(_sum_shards, self._problem, n_shards, point, coefficients)
        return [stack(sums, axis=0).sum(axis=0) for sums in zip(*parts, strict=True)]


@dataclass(frozen=True)
class Unnormalized:
    """Tr(CK)."""

    pairs: Pairs
    sigma2: float

    def value(self, weights: Floats, columns: Indices | None = None) -> float:
        """Return the alignment alone, which costs about half of `value_and_slope`."""
        return self.pairs.moments((weights / self.sigma2, columns))[0]

    def value_and_slope(self, w: Floats, columns: Indices | None = None) -> tuple[float, Floats]:
        """Return the alignment and its slope; given `columns`, the rest must have no weight."""
        total, spread = self.pairs.spread((w / self.sigma2, columns), 0.0, self.pairs.shifts)
        return float(total - self.pairs.offset), -spread / self.sigma2


@dataclass(frozen=True)
class Normalized:
    """Tr(CK) / (|C| |HKH|) in the Frobenius norm, or 0 where either norm is.

    Centring removes constants, so it works with E = K - 1, which keeps its precision when K is
    close to 1. The slope needs E's row sums, and so a pass of its own before it.
    """

    pairs: Pairs
    sigma2: float

    def value(self, weights: Floats, columns: Indices | None = None) -> float:
        """Return the alignment alone, which costs about a third of `value_and_slope`."""
        return self._first_pass((weights / self.sigma2, columns))[0]

    def value_and_slope(self, w: Floats, columns: Indices | None = None) -> tuple[float, Floats]:
        """Return the alignment and its slope; given `columns`, the rest must have no weight."""
        value, scale, ratio, shifts = self._first_pass(point := (w / self.sigma2, columns))
        # The slope is that of the unnormalised alignment, with C - ratio HKH in place of C.
        _, spread = self.pairs.spread(point, -ratio, self.pairs.shifts - ratio * shifts)
        return value, -spread * scale / self.sigma2

    def _first_pass(self, point: Point) -> tuple[float, float, float, Floats]:
        """Return the alignment, 1 / (|C| |HKH|), Tr(CK) / |HKH|^2, and the shifts that centre E."""
        inner, squares, row_sums = self.pairs.moments(point)
        squared_norm = float(squares - 2 * row_sums @ (shifts := _shifts(row_sums)))
        if squared_norm < 1e-24 or self.pairs.graph_norm == 0:
            return 0.0, 0.0, 0.0, shifts
        scale = float(1 / (self.pairs.graph_norm * np.sqrt(squared_norm)))
        return inner * scale, scale, inner / squared_norm, shifts


Objective: TypeAlias = Unnormalized | Normalized


def _shifts(row_sums: Floats) -> Floats:
    """Return u such that centring a symmetric matrix subtracts u_i + u_j from its entries."""
    n = len(row_sums)
    return row_sums / n - row_sums.sum() / (2 * n * n)


def _sum_shards(
    problem: _Problem, shards: range, point: Point, coefficients: tuple | None, n_threads: int
) -> list[Floats]:
    view, (_, tiling) = problem.view(point, n_threads), problem.layout(point[1])
    bounds = tiling.shards[shards.start : shards.stop + 1]
    task = view, tiling, tiling.tasks[bounds[0] : bounds[-1]], problem.graph
    if coefficients is None:
        by_task = alignment.moments(*task, n_threads)
    else:
        by_task = alignment.products(*task, coefficients, n_threads)
    return [alignment.add_rows(sums, bounds - bounds[0], n_threads) for sums in by_task]
