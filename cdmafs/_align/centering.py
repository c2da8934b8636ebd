"""Centre a kernel from its row sums: exactly, or from the pairs inside random blocks.

E is a symmetric matrix with a zero diagonal, and r its row sums over the pairs that are visited.
Both forms give a vector u, a factor q and a symmetric operator L such that

    Tr(HGH E) = sum(G o E) - 2 u'r        |HEH|^2 = q sum(E^2) + r'L r
"""

import numpy as np

from cdmafs._core.types import Floats, Indices


def _shifts(row_sums: Floats) -> Floats:
    """Return u such that centring a symmetric matrix subtracts u_i + u_j from its entries."""
    n = len(row_sums)
    return row_sums / n - row_sums.sum() / (2 * n * n)


class AllPairs:
    """The identities, which hold exactly."""

    squares_factor = 1.0
    shifts = staticmethod(_shifts)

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

    def shifts(self, degrees: Floats) -> Floats:
        """Return u, from G's row sums."""
        return self._effects(degrees - 2 * _shifts(degrees))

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
