"""How each feature stands out in each group of samples, and which features are alike."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from cdmafs._core.arrays import membership, or_one, to_dense, with_entries
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._select.screening import residual_moments

# A small group's AUC is uncertain, so it counts as if so many ordinary samples were added.
_PRIOR_SAMPLES = 3
_CORRELATED_AT_ONCE = 64


@dataclass(frozen=True)
class Markers:
    """Arrays with a row for each group and a column for each feature."""

    means: Floats
    detected: Floats  # the share of the group's samples whose given value is neither 0 nor NaN
    auc: Floats  # the chance that one of its samples has a higher value than any other sample
    sizes: Indices

    @property
    def marks(self) -> Indices:
        """The group in which each feature stands out most, or -1 if it does in none."""
        leads = (self.auc - 0.5) * (self.sizes / (self.sizes + _PRIOR_SAMPLES))[:, None]
        return np.where(leads.max(axis=0) > 1e-6, leads.argmax(axis=0), -1)

    @property
    def levels(self) -> Floats:
        """The means, from 0 in a feature's lowest group to 1 in its highest."""
        known = self.means[self.sizes > 0]
        return ((self.means - known.min(axis=0)) / or_one(np.ptp(known, axis=0))).clip(0, 1)

    def summary(self) -> Floats:
        """Return three rows: `marks`, and `auc` and `detected` in that group, or else NaN."""
        at = (marks := self.marks), np.arange(len(marks))
        return np.vstack([marks, np.where(marks < 0, np.nan, [self.auc[at], self.detected[at]])])


def find_markers(values: Matrix, given: Matrix, groups: Indices, n_groups: int) -> Markers:
    """Compare each group's scaled values with those of the others. Group -1 takes no part."""
    is_known = groups >= 0
    sums, n = membership(groups[is_known], n_groups).astype(np.float64), np.count_nonzero(is_known)
    sizes = np.bincount(groups[is_known], minlength=n_groups)
    X, given = sparse.csc_array(values[is_known]), sparse.csr_array(given[is_known])
    X.eliminate_zeros()
    # Zeros share one rank, so ranks that are measured from it are as sparse as the values.
    counts = np.diff(X.indptr)
    columns = np.repeat(np.arange(len(counts)), counts)
    ranks = stats.rankdata(4 * columns + np.arctan(X.data, dtype=np.float64)) - X.indptr[columns]
    n_negative = np.bincount(columns, X.data < 0, len(counts))
    ranks += np.sign(X.data) * (n - counts[columns]) / 2 - n_negative[columns] - 0.5
    ranked = sparse.csc_array((ranks, X.indices, X.indptr), X.shape)
    means, detected, mean_ranks = (
        to_dense(sums @ one) / or_one(sizes)[:, None]
        for one in (X, with_entries(given, abs(given.data) > 0), ranked)
    )
    auc = 0.5 + (mean_ranks - ranked.sum(axis=0) / max(n, 1)) / or_one(n - sizes)[:, None]
    return Markers(means, detected, auc, sizes)


def correlations(
    X: Matrix, columns: Indices, view: Prepared, n_threads: int
) -> Iterator[tuple[Indices, Floats]]:
    """Yield a few of these columns at a time, with every column's correlations with them.

    The view's batches and covariates are discounted. A column that has nothing else gets 0.
    """
    for start in range(0, len(columns), _CORRELATED_AT_ONCE):
        chosen = view.residuals(to_dense(X[:, (part := columns[start:][:_CORRELATED_AT_ONCE])]))
        sums = residual_moments(X, chosen, view, slice(None), n_threads)
        inverses = np.where(sums.within > 0, sums.within, np.inf) ** -0.5
        yield part, (sums.products * inverses[:, None] * inverses[part]).clip(-1, 1)
