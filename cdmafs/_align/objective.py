"""The centred alignment of a view's RBF kernel with a graph, as a function of w = s^2.

H centres, G is the graph, and K_ij = exp(-sum_p w_p (x_ip - x_jp)^2 / sigma2). The matrix
C = HGH is never stored: C_ij = G_ij - u_i - u_j. A derivative in w is called a slope.

Let E be a symmetric matrix with a zero diagonal, and r its row sums over the pairs that are
visited. Centring, exact or within blocks, gives a factor q and a symmetric operator L such that
|HEH|^2 = q sum(E^2) + r'L r.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._align.sums import PairSums, Point
from cdmafs._compute.packing import Packed
from cdmafs._compute.workers import Workers
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._kernels.rows import center


@dataclass(frozen=True)
class Pairs:
    """A view's pairs of samples, each with its entry of C.

    Where the view is packed in random blocks, sums over all pairs are estimated from the pairs
    inside the blocks. The blocks are fixed, so the estimate is smooth and its slope exact.
    """

    sums: PairSums
    centering: "AllPairs | WithinBlocks"
    shifts: Floats  # u
    offset: float  # the sum of C over the covered pairs i != j, which stands in for minus its trace
    graph_norm: float  # |C|

    def moments(self, point: Point) -> tuple[float, float, Floats]:
        """Return Tr(CK), the sum of the squares of E = K - 1, and E's row sums."""
        squares, on_edges, row_sums = self.sums.moments(point)
        return float(on_edges - 2 * (self.shifts @ row_sums)), squares, row_sums


def with_graph(packed: Packed, graph: Sparse, workers: Workers) -> Pairs:
    """Pair a view, packed as one block, with a symmetric, sparse graph."""
    n, degrees = graph.shape[0], graph.astype(np.float64, copy=False).sum(axis=1)
    shifts = _shifts(degrees)
    offset = degrees.sum() - graph.diagonal().sum(dtype=np.float64) - 2 * (n - 1) * shifts.sum()
    squares = np.square(graph.data, dtype=np.float64).sum()
    centered = squares - 2 * (degrees @ degrees) / n + (degrees.sum() / n) ** 2
    norm = np.sqrt(centered) if centered > 1e-12 * squares else 0.0
    sums = PairSums(packed, graph, np.empty((n, 0)), workers)
    return Pairs(sums, AllPairs(), shifts, offset, norm)


def with_factors(packed: Packed, factors: Floats, workers: Workers) -> Pairs:
    """Pair a view with the graph F F', given the thin matrix F."""
    n = len(factors)
    # Once F is centred, so is F F', and no shifts are needed. Each block stands for the whole.
    factors = np.vstack([center(block) for block in np.split(factors, packed.blocks[1:-1])])
    norm = float(np.linalg.norm(factors.T @ factors))
    factors *= n / np.linalg.norm(np.diff(packed.blocks))
    sums = PairSums(packed, sparse.csr_array((n, n)), factors, workers)
    centering = WithinBlocks(packed.blocks) if packed.is_blocked else AllPairs()
    return Pairs(sums, centering, np.zeros(n), -float(np.square(factors).sum()), norm)


@dataclass(frozen=True)
class Unnormalized:
    """Tr(CK)."""

    pairs: Pairs
    sigma2: float

    def value(self, weights: Floats, columns: Indices | None = None) -> float:
        """Return the alignment alone, which costs about half of `value_and_slope`."""
        return self.pairs.moments(Point(weights / self.sigma2, columns))[0]

    def value_and_slope(
        self, weights: Floats, columns: Indices | None = None
    ) -> tuple[float, Floats]:
        """Return the alignment and its slope; given `columns`, the rest must have no weight."""
        point = Point(weights / self.sigma2, columns)
        total, spread = self.pairs.sums.spread(point, 0.0, self.pairs.shifts)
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
        return self._first_pass(Point(weights / self.sigma2, columns))[0]

    def value_and_slope(
        self, weights: Floats, columns: Indices | None = None
    ) -> tuple[float, Floats]:
        """Return the alignment and its slope; given `columns`, the rest must have no weight."""
        point, pairs = Point(weights / self.sigma2, columns), self.pairs
        value, scale, ratio, row_term = self._first_pass(point)
        if scale == 0:
            return 0.0, np.zeros(len(weights))
        # The slope is that of the unnormalised alignment, with C - ratio HKH in place of C.
        shifts = pairs.shifts + ratio * row_term / 2
        _, spread = pairs.sums.spread(point, -ratio * pairs.centering.squares_factor, shifts)
        return value, -spread * scale / self.sigma2

    def _first_pass(self, point: Point) -> tuple[float, float, float, Floats]:
        """Return the alignment, 1 / (|C| |HKH|), Tr(CK) / |HKH|^2, and the centring's row term."""
        inner, squares, row_sums = self.pairs.moments(point)
        row_term = self.pairs.centering.row_term(row_sums)
        squared_norm = float(self.pairs.centering.squares_factor * squares + row_sums @ row_term)
        if squared_norm < 1e-24 or self.pairs.graph_norm == 0:
            return 0.0, 0.0, 0.0, row_term
        scale = float(1 / (self.pairs.graph_norm * np.sqrt(squared_norm)))
        return inner * scale, scale, inner / squared_norm, row_term


Objective: TypeAlias = Unnormalized | Normalized


def _shifts(row_sums: Floats) -> Floats:
    """Return u such that centring a symmetric matrix subtracts u_i + u_j from its entries."""
    n = len(row_sums)
    return row_sums / n - row_sums.sum() / (2 * n * n)


class AllPairs:
    """Exact centring."""

    squares_factor = 1.0

    def row_term(self, row_sums: Floats) -> Floats:
        """Return L r."""
        return -2 * _shifts(row_sums)


class WithinBlocks:
    """Estimates, from blocks of at least four samples.

    Off its diagonal, E is a_i + a_j plus a remainder whose rows sum to zero. Each block finds a for
    its own samples (Székely and Rizzo's U-centring), and lends its remainders to the estimate. The
    norm is then a sum of squares, which no optimiser can drive below zero; merely scaling up the
    blocks' sums would leave errors as large as the a_i, which often dwarf the remainders.
    """

    def __init__(self, bounds: Indices) -> None:
        self._starts, self._sizes = bounds[:-1], np.diff(bounds)
        self._n = n = float(bounds[-1])
        self.squares_factor = n * (n - 3) / float(self._sizes @ (self._sizes - 3))

    def row_term(self, row_sums: Floats) -> Floats:
        """Return L r."""
        effects, n = self._effects(row_sums), self._n
        # Centring turns the a_i + a_j into -2 H diag(a) H, which is orthogonal to the remainder.
        on_diagonal = 4 * self._effects(effects * (1 - 2 / n) + effects.sum() / n**2)
        return on_diagonal - 2 * self.squares_factor * effects

    def _effects(self, row_sums: Floats) -> Floats:
        """Return a, from r."""
        sizes = self._sizes
        shared = np.add.reduceat(row_sums, self._starts) / (2 * (sizes - 1))
        return (row_sums - np.repeat(shared, sizes)) / np.repeat(sizes - 2, sizes)
