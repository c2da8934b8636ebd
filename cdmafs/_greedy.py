"""Forward selection on the normalised alignment of a linear kernel.

For a set of centred columns x_p, that alignment is sum_p a_p / sqrt(sum_pq Q_pq), where a_p is the
column's relevance and Q_pq = (x_p'x_q)^2 the redundancy of a pair. It is the limit of the RBF
alignment as the bandwidth grows, and cheap enough to optimise one column at a time.
"""

import numpy as np
from scipy import sparse

from cdmafs._packing import Packed
from cdmafs._typing import Floats, Indices

_BATCH = 64


class Redundancy:
    """Q, whose rows are computed when first needed."""

    def __init__(self, packed: Packed) -> None:
        self._packed = packed
        self._position = np.argsort(packed.order)
        dense, by_column = packed.dense, packed.by_column
        self._sums = np.append(dense.sum(0, dtype=np.float64), by_column.sum(1, dtype=np.float64))
        squares = np.append(
            np.einsum("ij,ij->j", dense, dense, dtype=np.float64),
            by_column.power(2).sum(axis=1, dtype=np.float64),
        )
        self._rows: dict[int, Floats] = {}
        #: Each column's sum of squares about its mean.
        self.scatter = np.maximum(squares - self._sums**2 / len(dense), 0)[self._position]

    def row(self, column: int, promise: Floats) -> Floats:
        """Return a row of Q. The most promising rows come with it, for one product serves many."""
        if column not in self._rows:
            promise = promise.copy()
            promise[list(self._rows)] = -np.inf
            promise[column] = np.inf
            batch = np.argsort(-promise, kind="stable")[:_BATCH]
            self._compute(batch[promise[batch] > -np.inf])
        return self._rows[column]

    def times(self, weights: Floats) -> Floats:
        """Return Q weights."""
        promise = np.where(weights > 0, weights, -np.inf)
        total = np.zeros(len(weights))
        for column in np.flatnonzero(weights).tolist():
            total += weights[column] * self.row(column, promise)
        return total

    def _compute(self, columns: Indices) -> None:
        packed, n_dense = self._packed, self._packed.dense.shape[1]
        positions = np.sort(self._position[columns])
        is_dense = positions < n_dense
        dense = packed.dense.take(positions[is_dense], axis=1).T
        thin = sparse.csr_array(packed.by_column[positions[~is_dense] - n_dense])
        products = np.block(
            [
                [dense @ packed.dense, dense @ packed.by_row],
                [thin @ packed.dense, (thin @ packed.by_row).toarray()],
            ]
        ).astype(np.float64, copy=False)
        products -= np.outer(self._sums[positions] / len(packed.dense), self._sums)
        rows = np.square(products, out=products).take(self._position, axis=1)
        self._rows.update(zip(packed.order[positions].tolist(), rows, strict=True))


def select_forward(relevance: Floats, redundancy: Redundancy, count: int) -> Indices:
    """Return `count` columns in the order they were added; a relevance of -inf rules one out."""
    gains = relevance.copy()
    costs = np.maximum(redundancy.scatter**2, np.finfo(float).tiny)
    gained = spent = 0.0
    chosen = np.empty(count, dtype=np.intp)
    for step in range(count):
        alignments = (gained + gains) / np.sqrt(spent + costs)
        # Equal columns differ by rounding error; the first of them wins.
        best = alignments.max()
        chosen[step] = column = int(np.argmax(alignments >= best - 1e-11 * abs(best)))
        gained, spent = gained + gains[column], spent + costs[column]
        gains[column] = -np.inf
        costs += 2 * redundancy.row(column, alignments)
    return chosen
