"""The centred alignment of a view's RBF kernel with a graph, as a function of w = s^2.

H centres, G is the graph, and K_ij = exp(-sum_p w_p (x_ip - x_jp)^2 / sigma2). The matrix
C = HGH is never stored: C_ij = G_ij - u_i - u_j. A derivative in w is called a slope.
"""

import numpy as np
from scipy import sparse

from cdmafs._align.centering import AllPairs, WithinBlocks
from cdmafs._align.sums import PairSums, Point
from cdmafs._compute.packing import Packed
from cdmafs._compute.subspace import center
from cdmafs._compute.workers import Workers
from cdmafs._core.types import Floats, Indices, Sparse


class Unnormalized:
    """Tr(CK), for a symmetric graph.

    Where the view is packed in random blocks, sums over all pairs are estimated from the pairs
    inside the blocks. The blocks are fixed, so the estimate is smooth and its slope exact.
    """

    def __init__(self, packed: Packed, graph: Sparse, sigma2: float, workers: Workers) -> None:
        self.sigma2 = sigma2
        n = graph.shape[0]
        self._sums = PairSums(packed, graph, np.empty((n, 0)), workers)
        self._centering = WithinBlocks(packed.blocks) if packed.is_blocked else AllPairs()
        degrees = graph.astype(np.float64, copy=False).sum(axis=1)
        self._u = self._centering.shifts(degrees)
        # The sum of C over the covered pairs i != j, which stands in for minus its trace.
        partners = np.repeat(np.diff(packed.blocks) - 1, np.diff(packed.blocks))
        off_diagonal = degrees.sum() - graph.diagonal().sum(dtype=np.float64)
        self._offset = off_diagonal - 2 * (self._u @ partners)
        squares = np.square(graph.data, dtype=np.float64).sum()
        centered = squares - 2 * (degrees @ degrees) / n + (degrees.sum() / n) ** 2
        self._graph_norm = np.sqrt(centered) if centered > 1e-12 * squares else 0.0

    def value(self, weights: Floats) -> float:
        """Return the alignment alone, which costs about half of `value_and_slope`."""
        _, on_edges, row_sums = self._sums.moments(Point(weights / self.sigma2))
        return self._inner_product(on_edges, row_sums)

    def value_and_slope(
        self, weights: Floats, columns: Indices | None = None
    ) -> tuple[float, Floats]:
        """Return the alignment and its slope; given `columns`, the rest must have no weight."""
        point = Point(weights / self.sigma2, columns)
        total, spread = self._sums.spread(point, 0.0, self._u)
        return float(total - self._offset), -spread / self.sigma2

    def relevance(self, width: int) -> Floats:
        """Return x'Cx for each column x, its alignment under a linear kernel."""
        return Unnormalized.value_and_slope(self, np.zeros(width))[1] * self.sigma2 / 2

    def _inner_product(self, on_edges: float, row_sums: Floats) -> float:
        return float(on_edges - 2 * (self._u @ row_sums))


class Normalized(Unnormalized):
    """Tr(CK) / (|C| |HKH|) in the Frobenius norm, or 0 where either norm is.

    Centring removes constants, so it works with E = K - 1, which keeps its precision when K is
    close to 1. The slope needs E's row sums, and so a pass of its own before it.
    """

    def value(self, weights: Floats) -> float:
        """Return the alignment alone, which costs about a third of `value_and_slope`."""
        inner, squared_norm, _ = self._first_pass(Point(weights / self.sigma2))
        return inner * self._scale(squared_norm)

    def value_and_slope(
        self, weights: Floats, columns: Indices | None = None
    ) -> tuple[float, Floats]:
        """Return the alignment and its slope; given `columns`, the rest must have no weight."""
        point = Point(weights / self.sigma2, columns)
        inner, squared_norm, row_term = self._first_pass(point)
        scale = self._scale(squared_norm)
        if scale == 0:
            return 0.0, np.zeros(len(weights))
        # The slope is that of the unnormalised alignment, with C - ratio HKH in place of C.
        ratio = inner / squared_norm
        shifts = self._u + ratio * row_term / 2
        _, spread = self._sums.spread(point, -ratio * self._centering.squares_factor, shifts)
        return inner * scale, -spread * scale / self.sigma2

    def _first_pass(self, point: Point) -> tuple[float, float, Floats]:
        squares, on_edges, row_sums = self._sums.moments(point)
        row_term = self._centering.row_term(row_sums)
        squared_norm = self._centering.squares_factor * squares + row_sums @ row_term
        return self._inner_product(on_edges, row_sums), float(squared_norm), row_term

    def _scale(self, squared_norm: float) -> float:
        if squared_norm < 1e-24 or self._graph_norm == 0:
            return 0.0
        return float(1 / (self._graph_norm * np.sqrt(squared_norm)))


class LowRank(Normalized):
    """The normalised alignment with the graph F F', given the thin matrix F."""

    def __init__(self, packed: Packed, factors: Floats, sigma2: float, workers: Workers) -> None:
        self.sigma2 = sigma2
        n, sizes = len(factors), np.diff(packed.blocks)
        # Once F is centred, so is F F', and no shifts are needed. Each block stands for the whole.
        factors = np.vstack([center(block) for block in np.split(factors, packed.blocks[1:-1])])
        self._u = np.zeros(n)
        self._graph_norm = float(np.linalg.norm(factors.T @ factors))
        factors *= n / np.linalg.norm(sizes)
        self._offset = -float(np.square(factors).sum())
        self._sums = PairSums(packed, sparse.csr_array((n, n)), factors, workers)
        self._centering = WithinBlocks(packed.blocks) if packed.is_blocked else AllPairs()


OBJECTIVES = {"normalized": Normalized, "unnormalized": Unnormalized}
