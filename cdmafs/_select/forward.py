"""Forward selection on the normalised alignment of a linear kernel.

For a set of centred columns x_p, that alignment is sum_p a_p / sqrt(sum_pq Q_pq), where a_p is the
column's relevance and Q_pq = (x_p'x_q)^2 the redundancy of a pair. It is the limit of the RBF
alignment as the bandwidth grows, and cheap enough to optimise one column at a time.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cdmafs._compute.products import inner_products
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._kernels import products
from cdmafs._kernels.entries import column_sums

_COPY_CORRELATION = 0.95
_BATCH = 64
_MOST_CACHED_VALUES = 2**25


class Redundancy:
    """Q, whose rows are computed when first needed."""

    def __init__(self, X: Matrix, n_threads: int) -> None:
        """Take a view, dense or sparse, whose columns' means do not dwarf their spread."""
        self._X, self._n_threads = X, n_threads
        self._rows: dict[int, Floats] = {}
        self._transpose = X.T.tocsr() if sparse.issparse(X) else None
        self._sums, squares = column_sums(X, n_threads)
        #: Each column's sum of squares about its mean.
        self.scatter = np.maximum(squares - self._sums**2 / X.shape[0], 0)

    def row(self, columns: Indices, priority: Floats, place: int) -> Floats:
        """Return Q's row for `columns[place]`; those of highest priority are computed with it."""
        column = int(columns[place])
        if column not in self._rows:
            if len(self._rows) * len(self.scatter) > _MOST_CACHED_VALUES:
                self._rows.clear()
            is_known = np.isin(columns, [column, *self._rows], kind="table")
            is_wanted = (priority > -np.inf) & ~is_known
            best = np.argsort(-priority[is_wanted], kind="stable")[: _BATCH - 1]
            self._compute(np.append(column, columns[is_wanted][best]))
        return self._rows[column]

    def times(self, columns: Indices, weights: Floats) -> Floats:
        """Return the weighted sum of these rows of Q."""
        total, priority = np.zeros(len(self.scatter)), np.zeros(len(columns))
        for place, weight in enumerate(weights):
            total += weight * self.row(columns, priority, place)
            priority[place] = -np.inf
        return total

    def copies_of(self, columns: Indices) -> Mask:
        """Tell the columns that are near copies of any of these."""
        is_copy, priority = np.zeros(len(self.scatter), dtype=bool), np.zeros(len(columns))
        for place, column in enumerate(columns):
            least = _COPY_CORRELATION**2 * self.scatter[column] * self.scatter
            is_copy |= self.row(columns, priority, place) > least
            priority[place] = -np.inf
        return is_copy

    def _compute(self, columns: Indices) -> None:
        rows: Floats = np.outer(self._sums[columns] / -self._X.shape[0], self._sums)
        if sparse.issparse(self._X):
            products.add_product(rows, self._transpose, columns, self._X, self._n_threads)
        else:
            rows += inner_products(self._X.take(columns, axis=1), self._X, self._n_threads)
        self._rows.update(zip(columns.tolist(), np.square(rows, out=rows), strict=True))


def forward_path(
    relevance: Floats, redundancy: Redundancy, is_included: Mask, is_informative: Mask
) -> Iterator[tuple[int, float]]:
    """Yield the columns as they are added, each with the alignment that it brings, up to a factor.

    Included columns come first, and a relevance of -inf rules a column out. Near copies of chosen
    columns are skipped while an informative column is left.
    """
    allowed = np.flatnonzero(relevance > -np.inf)
    # What each allowed column would add to the numerator, and to the squared denominator.
    gains, scatter = relevance[allowed], redundancy.scatter[allowed]
    costs = np.maximum(scatter**2, np.finfo(float).tiny)
    gained = spent = 0.0
    is_copy = np.zeros(len(allowed), dtype=bool)
    is_fresh, is_due = is_informative[allowed], is_included[allowed]
    for _ in allowed:
        alignments = (gained + gains) / np.sqrt(spent + costs)
        if is_due.any():
            alignments[~is_due] = -np.inf
        elif is_fresh.any():
            alignments[is_copy] = -np.inf
        # Equal columns differ by rounding error; the first of them wins.
        best = alignments.max()
        place = int((alignments >= best - 1e-11 * abs(best)).argmax())
        yield int(allowed[place]), float(best)
        gained, spent = gained + gains[place], spent + costs[place]
        gains[place], is_due[place] = -np.inf, False
        overlaps = redundancy.row(allowed, alignments, place)[allowed]
        costs += 2 * overlaps
        is_copy |= overlaps > _COPY_CORRELATION**2 * scatter[place] * scatter
        is_fresh &= ~is_copy
        is_fresh[place] = False
