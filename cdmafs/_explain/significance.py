"""Test a view's columns against another view's components.

Under the null, the components are independent of the column, given the samples' batches and depths.
Each component is replaced by its normal scores among samples of one batch and of like depth. Its
correlation with any fixed column then has the distribution that it has for normal data, however
sparse or skewed that column is.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special, stats

from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.moments import moments
from cdmafs._core.arrays import or_one
from cdmafs._core.groups import center_within, group_means, renumbered
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels.entries import row_sums

# A batch is divided by depth into at most this many strata, of at least this many samples.
_MOST_STRATA, _LEAST_STRATUM = 10, 40
_SAMPLES_PER_COVARIATE = 8
# Depth raises all columns alike, so their slopes on it are near 1. A column outside these slopes
# is a marker that has moved the total itself.
_LEAST_SLOPE, _MOST_SLOPE = -1, 2
_FEW_COLUMNS = 50  # among fewer, the markers set the mean


def without_nuisance(
    components: Floats, depths: Sequence[Floats], declared: Sequence[Floats], batches: Indices
) -> Floats:
    """Return what batches, declared covariates and cubic curves in each depth leave over."""
    left = center_within(components.astype(np.float64), batches)
    scores = [_normal_scores(depth, np.zeros_like(batches)) for depth in depths]
    terms = [*depths, *(score**power for power in (2, 3, 1) for score in scores)]
    degrees = len(batches) - batches.max() - 1
    if terms := [*declared, *terms[: degrees // _SAMPLES_PER_COVARIATE]]:
        covariates = center_within(np.column_stack(terms).astype(np.float64), batches)
        left -= covariates @ np.linalg.lstsq(covariates, left, rcond=1e-6)[0]
    return left


def least_p_values(
    X: Matrix,
    rows: Indices,
    components: Floats,
    depths: Sequence[Floats],
    batches: Indices,
    n_threads: int,
) -> Floats:
    """Return each column's least p-value over the components, which describe these rows of X."""
    strata = _stratify(depths, batches)
    degrees = len(rows) - strata.max() - 1
    if degrees < 2:
        return np.ones(X.shape[1])
    scores = np.zeros((X.shape[0], components.shape[1]), np.float32)
    for column, component in enumerate(components.T):
        scores[rows, column] = _normal_scores(component, strata)
    groups = np.full(X.shape[0], -1)
    groups[rows] = strata
    columns = moments(X, scores, groups, n_threads)
    largest = np.square(columns.products, dtype=np.float64).max(axis=1)
    squared_correlations = np.minimum(largest / or_one(columns.within) / degrees, 1)
    return special.betaincc(0.5, (degrees - 1) / 2, squared_correlations)


def _stratify(depths: Sequence[Floats], batches: Indices) -> Indices:
    if not depths:
        return batches
    joint = np.sum([_normal_scores(depth, batches) for depth in depths], axis=0)
    sizes = np.bincount(batches)[batches]
    counts = np.clip(sizes // _LEAST_STRATUM, 1, _MOST_STRATA)
    bins = ((_ranks_within(joint, batches) - 1) * counts // sizes).astype(np.intp)
    return renumbered(batches * _MOST_STRATA + bins)


def _normal_scores(values: Floats, groups: Indices) -> Floats:
    """Return the ranks as normal quantiles, of mean 0 and sample variance 1 in each group."""
    sizes = np.bincount(groups)[groups]
    scores = special.ndtri(_ranks_within(values, groups) / (sizes + 1))[:, None]
    scores = center_within(scores, groups)
    variances = group_means(scores**2, groups)[groups, 0] * sizes / np.maximum(sizes - 1, 1)
    return scores[:, 0] / np.sqrt(np.where(variances > 1e-12, variances, np.inf))


def _ranks_within(values: Floats, groups: Indices) -> Floats:
    """Rank from 1 in each group. Equal values share their mean rank."""
    sizes = np.bincount(groups)
    keys = groups * (len(values) + 1) + stats.rankdata(values, "dense")
    return stats.rankdata(keys) - (np.cumsum(sizes) - sizes)[groups]


def find_depths(scaled: Prepared, n_threads: int) -> Floats | None:
    """Return each row's mean scaled value, which follows its depth even after normalisation."""
    X, width = scaled.values, scaled.values.shape[1]
    if width < _FEW_COLUMNS:
        return None
    means = visit(X, "depth", partial(_weighted_sums, np.ones(width)), n_threads)[1]
    means -= means.mean()
    covariances = moments(X, means[:, None], None, n_threads).products[:, 0]
    slopes = covariances * width / (means @ means or 1)
    weights = ((slopes > _LEAST_SLOPE) & (slopes < _MOST_SLOPE)) / width
    return visit(X, "depth", partial(_weighted_sums, weights), n_threads)[1]


def _weighted_sums(weights: Floats, X: Matrix, n_threads: int) -> Visited:
    return (), row_sums(X, weights, n_threads)
