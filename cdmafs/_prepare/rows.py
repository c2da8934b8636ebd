"""Find the rows that add no information: those that are nearly empty, and replicates."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cdmafs._core.arrays import or_one, row_chunks, to_dense
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._kernels.entries import column_sums, row_sums
from cdmafs._kernels.links import compare_rows
from cdmafs._kernels.neighbors import highest
from cdmafs._prepare.kinds import FULL, Form

# A row is nearly empty if it has under this share of a typical row's size, and if its counts
# lie within this many standard errors of a draw from the pool of all rows.
_LEAST_DETECTED, _MOST_ERRORS = 0.2, 4
_LEAST_ROWS, _MOST_NEAR = 20, 0.35  # of full rows; and of rows just above the limit, for each
# Replicates are this many times nearer, in squared distance, than the typical row is to its 64th
# neighbour. If that is under this share of far rows' distance, rows lie so near by chance.
_NEARER, _FAR_NEIGHBOR, _LEAST_DISTANCE = 8, 64, 0.2
_PROBES, _CANDIDATES, _MOST_BETWEEN = 64, 4, 1.1


def fit_empty_test(values: Matrix, form: Form, n_threads: int) -> Callable[[Matrix], Mask] | None:
    """Return a test for rows, such as empty droplets, that hold little and nothing of their own.

    A kind of sample with few counts is kept, since its features differ from the pool's. There is no
    test if none of the view's rows could be empty.
    """
    if not (form.has_counts and form.has_depth) or form.is_shifted:
        return None
    sizes, ones = np.sort(_count_filled(values)), np.ones(values.shape[1])
    if is_full := form.is_counted and bool(sizes[-1] > FULL * values.shape[1]):
        sizes = np.sort(_sizes(form.restore(values), is_full))  # only totals tell such rows apart
    # Empty rows may be most of all, so the typical row is the one with the typical pair.
    pairs = np.cumsum(sizes.clip(max=sizes[-min(_LEAST_ROWS, len(sizes))]) ** 2.0)
    least = _LEAST_DETECTED * sizes[np.searchsorted(pairs, pairs[-1] / 2)]
    n_below, n_near = np.searchsorted(sizes, [least, 2 * least])
    # The lengths of texts have a long tail, and no gap that sets the full rows apart.
    if n_below == 0 or n_near - n_below > _MOST_NEAR * (len(sizes) - n_near):
        return None
    counts = form.restore(values)
    weights = _count_filled(counts) / or_one(row_sums(counts, ones, n_threads, sizes=True))
    shares = column_sums(counts, n_threads, weights, sizes=True)[0]
    shares /= shares.sum()
    surprises = -np.log(or_one(shares))  # which become z-scores in the pool
    surprises -= shares @ surprises
    surprises /= np.sqrt(shares @ surprises**2) or 1

    def test(rows: Matrix) -> Mask:
        is_empty = _sizes(rows := form.restore(rows), is_full) < least
        variances = row_sums(rows := rows[is_empty], ones, 1, sizes=True, squares=True)
        excess = row_sums(rows, surprises, 1, sizes=True) / np.sqrt(or_one(variances))
        is_empty[np.flatnonzero(is_empty)] = np.abs(excess) < _MOST_ERRORS
        return is_empty

    return test


def _sizes(counts: Matrix, is_full: bool) -> np.ndarray:
    """Return each row's count of features, or the geometric mean of that and its total count."""
    if not is_full:
        return _count_filled(counts)
    dense = to_dense(counts).astype(np.float64)
    units = np.min(dense, axis=1, where=dense > 0, initial=np.inf)
    return np.sqrt(_count_filled(counts) * np.nansum(np.abs(dense), axis=1) / units)


def _count_filled(values: Matrix) -> np.ndarray:
    return np.diff(values.indptr) if sparse.issparse(values) else np.count_nonzero(values, axis=1)


def find_replicates(views: Sequence[Prepared], points: Floats, n_threads: int) -> Indices:
    """Return a number for each sample, shared by those that nearly repeat it in all views.

    `points` holds each sample's components, which find the candidates that the values then judge.
    """
    n, forms = len(points), [view.recipe.form for view in views]
    # Positions are dense, and ratings or flags repeat by chance.
    is_discrete = all(form.is_counted and form.kind == "measurements" for form in forms)
    if (k := min(_FAR_NEIGHBOR, n // 10)) < 2 or is_discrete or any(v.is_position for v in views):
        return np.arange(n)
    distances = partial(_distances, views, n_threads)
    halves = np.einsum("ij,ij->i", points, points) / 2

    def nearest(samples: Indices, count: int) -> Indices:
        closeness = points[samples] @ points.T - halves
        closeness[np.arange(len(samples)), samples] = -np.inf
        return highest(closeness, count, n_threads)[0]

    probes = np.argsort(points[:, 0], kind="stable")[:: max(n // _PROBES, 1)]
    near = nearest(probes, k).T
    first, last = (distances(probes, own) for own in near[[0, -1]])
    unrelated = np.median(distances(probes, np.roll(probes, len(probes) // 2)))
    limit = np.median(last) / _NEARER
    if np.median(last) < _LEAST_DISTANCE * unrelated or np.count_nonzero(first < limit) < 2:
        return np.arange(n)
    # Replicates stand apart, whereas the rows of smoothed data lie at every distance.
    between = np.concatenate([distances(probes, own) for own in near[:: max(k // 16, 1)]])
    if np.count_nonzero(between < 3 * limit) > _MOST_BETWEEN * np.count_nonzero(between < limit):
        return np.arange(n)
    pairs = []
    for part in row_chunks(points, _PROBES * points.shape[1]):
        samples = np.arange(n)[part]
        ends = np.array([samples.repeat(_CANDIDATES), nearest(samples, _CANDIDATES).ravel()])
        pairs.append(ends[:, distances(*ends) < limit])
    links = np.hstack(pairs)
    graph = sparse.csr_array((np.ones(links.shape[1]), links), (n, n))
    return connected_components(graph, directed=False)[1]


def _distances(
    views: Sequence[Prepared], n_threads: int, first: Indices, second: Indices
) -> Floats:
    """Return the views' mean squared distance in each pair. A missing row counts as zeros."""
    total = np.zeros(len(first))
    for view in views:
        rows = np.searchsorted(view.rows, [first, second]).clip(max=len(view.rows) - 1)
        has_first, has_second = view.rows[rows[0]] == first, view.rows[rows[1]] == second
        cosines = compare_rows(view.values, rows, n_threads)
        total += np.where(has_first & has_second, 2 - 2 * cosines, has_first != has_second)
    return total / len(views)
