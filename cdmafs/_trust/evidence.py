"""Measure each feature against its own view's structure, and test it against the other views'.

Under the null, another view's components are independent of the column, given the samples' batches
and depths. Each is replaced by its normal scores among samples of one batch and of like depth. Its
correlation with any fixed column then has the distribution that it has for normal data, however
sparse or skewed that column is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from cdmafs._base import feature_rows, selected_mask
from cdmafs._compute.lazy import Scheduler
from cdmafs._compute.moments import moments
from cdmafs._compute.subspace import centered_basis
from cdmafs._core.arrays import center_within, or_one, renumbered, take_rows
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._input.keywords import per_view
from cdmafs._input.views import Reading, read_views
from cdmafs._kernels.entries import row_sums
from cdmafs._prepare.kinds import recognize
from cdmafs._prepare.recipes import apply_recipe
from cdmafs._system.pools import serial_blas
from cdmafs._trust.markers import correlations
from cdmafs._trust.reference import Reference
from cdmafs._trust.review import review_fit

# A view's structure is its components above the noise edge, within these bounds. Structure that
# only two views together can show lies in the first few, and each further one costs the test power.
_LEAST_COMPONENTS, _MOST_COMPONENTS = 5, 20
# The other views' components together may use up this share of the degrees of freedom.
_SAMPLES_PER_COMPONENT = 4
# The test would be exact if depth were known. It is estimated, so p-values are doubled.
_ALLOWANCE = 2
# A batch is divided by depth into at most this many strata, of at least this many samples.
_MOST_STRATA, _LEAST_STRATUM = 10, 40
_SAMPLES_PER_COVARIATE = 8
# Depth raises all columns alike, so their slopes on it are near 1. A column outside these slopes
# is a marker that has moved the total itself.
_LEAST_SLOPE, _MOST_SLOPE = -1, 2
_FEW_COLUMNS = 50  # among fewer, the markers set the mean


@dataclass(frozen=True)
class _Described:
    """A view with all of its columns, and the structure of those that are not excluded."""

    view: Prepared  # without unit rows, through which one column would leak into the rest
    components: Floats
    n_strong: int  # how many of those stand above the noise, or else 1
    depths: Floats | None


def explain_features(selector: Any, X: Any, labels: Any, **fit_params: Any) -> pd.DataFrame:
    """Return the table of `CDMAFS.explain`."""
    review, parts = review_fit(selector, X, labels, **fit_params), selector._match(X)
    trial, n_threads = review.trial, review.trial.n_threads
    given = trial.study.views
    if not all(map(np.all, trial.is_read)):
        fills = [own or "mean" for own in per_view("impute", selector.impute, parts.names)]
        given = read_views(parts, fills, Reading(Scheduler(n_threads, trial.client))).views
    tables = []
    with serial_blas():
        views = [_describe(review.reference, at, view) for at, view in enumerate(given)]
        for at, (one, names) in enumerate(zip(views, selector.feature_names_, strict=True)):
            # A column helps to make its own view's noise components, which would flatter it.
            strong = one.components[:, : one.n_strong]
            own = _explained(one, np.arange(len(strong)), strong, n_threads)
            shared, p_values = _against(one, [v for v in views if v is not one], n_threads)
            best, likeness = _representatives(one.view, selector.selected_[at], n_threads)
            table = feature_rows(selector, at).assign(selected=selected_mask(selector, at))
            table["own"], table["shared"], table["q_value"] = own, shared, p_values
            table["represented_by"], table["correlation"] = np.append(names, [None])[best], likeness
            read = np.flatnonzero(trial.is_read[at])
            by_group = review.table(at, np.arange(len(read)), names[read]).set_index(read)
            tables.append(table.join(by_group))
    table = pd.concat(tables, ignore_index=True)
    # One correction over all views, so that the whole table has the stated rate.
    if len(p_values := table["q_value"].dropna()):
        table.loc[p_values.index, "q_value"] = stats.false_discovery_control(p_values)
    return table


def _describe(reference: Reference, at: int, whole: View) -> _Described:
    """Describe a view, of which `whole` has every column, in the rows that the reference has."""
    used, n_threads = reference.views[at], reference.trial.n_threads
    rank, width = used.structure.rank, used.values.shape[1]
    # With as many components as columns, every column would explain itself.
    count = min(max(rank, _LEAST_COMPONENTS), _MOST_COMPONENTS, max(rank, width // 4, 1))
    values = apply_recipe(used.source, used.recipe.form, n_threads, has_unit_rows=False).values
    depths = _find_depths(values, n_threads)
    if whole.values.shape[1] > width:
        whole = whole.among(np.isin(whole.rows, used.rows)).loaded()
        form = recognize(whole.values, reference.scalings[at], n_threads)
        values = apply_recipe(whole, form, n_threads, has_unit_rows=False).values
    components = used.structure.coordinates[:, :count]
    return _Described(replace(used, values=values), components, max(rank, 1), depths)


def _against(one: _Described, others: list[_Described], n_threads: int) -> tuple[Floats, Floats]:
    """Return each column's shared strength and p-value, which are NaN without another view."""
    X = one.view.values
    n, width = X.shape
    least, parts, is_covered = np.ones(width), [], np.zeros(n, dtype=bool)
    for other in others:
        samples = one.view.rows, other.view.rows
        _, rows, theirs = np.intersect1d(*samples, assume_unique=True, return_indices=True)
        if len(rows) < 2:
            continue
        batches = _batches(one.view, rows)
        pairs = (one.depths, rows), (other.depths, theirs)
        depths = [depth[places] for depth, places in pairs if depth is not None]
        scores = [] if one.view.covariates is None else list(one.view.covariates[rows].T)
        left = _without_nuisance(other.components[theirs], depths, scores, batches)
        p_values = _least_p_values(X, rows, left, _stratify(depths, batches), n_threads)
        least = np.minimum(least, p_values)
        parts.append(np.zeros((n, left.shape[1]), np.float32))
        parts[-1][rows], is_covered[rows] = left, True
    if not parts:
        return np.full(width, np.nan), np.full(width, np.nan)
    components, rows = np.hstack(parts), np.flatnonzero(is_covered)
    shared = _explained(one, rows, components[rows], n_threads)
    return shared, np.minimum(least * components.shape[1] * _ALLOWANCE, 1)


def _explained(one: _Described, rows: Indices, components: Floats, n_threads: int) -> Floats:
    """Return the share of each column's variance, in these rows, that the components explain.

    What as many random components would explain is taken off.
    """
    X, batches = one.view.values, _batches(one.view, rows)
    degrees = len(rows) - batches.max() - 1
    most = max(degrees // _SAMPLES_PER_COMPONENT, 1)
    basis = centered_basis(center_within(components, batches), n_threads, most)
    thin = basis if basis.size else np.zeros((len(rows), 1), np.float32)
    columns = moments(take_rows(X, rows), thin, batches, n_threads)
    by_chance = basis.shape[1] / max(degrees, 1)
    excess = np.square(columns.products, dtype=np.float64).sum(axis=1) - by_chance * columns.within
    return np.clip(excess / or_one(columns.scatter * (1 - by_chance)), 0, 1)


def _batches(view: Prepared, rows: Indices) -> Indices:
    return np.zeros(len(rows), np.intp) if view.batches is None else renumbered(view.batches[rows])


def _representatives(view: Prepared, selected: Indices, n_threads: int) -> tuple[Indices, Floats]:
    """Return each column's best selected column and their correlation, or else -1 and NaN."""
    best, highest = np.full(width := view.values.shape[1], -1), np.zeros(width)
    for part, likeness in correlations(view.values, selected, view, n_threads):
        found = likeness[np.arange(width), places := np.abs(likeness).argmax(axis=1)]
        is_better = np.abs(found) > np.abs(highest)
        best[is_better], highest[is_better] = part[places[is_better]], found[is_better]
    best[selected], highest[selected] = selected, 1
    return best, np.where(best < 0, np.nan, highest)


def _without_nuisance(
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


def _least_p_values(
    X: Matrix, rows: Indices, components: Floats, strata: Indices, n_threads: int
) -> Floats:
    """Return each column's least p-value over the components, which describe these rows of X."""
    degrees = len(rows) - strata.max() - 1
    if degrees < 2:
        return np.ones(X.shape[1])
    scores = np.column_stack([_normal_scores(component, strata) for component in components.T])
    columns = moments(take_rows(X, rows), scores.astype(np.float32), strata, n_threads)
    largest = np.square(columns.products, dtype=np.float64).max(axis=1)
    squared_correlations = np.minimum(largest / or_one(columns.within) / degrees, 1)
    return special.betaincc(0.5, (degrees - 1) / 2, squared_correlations)


def _stratify(depths: Sequence[Floats], batches: Indices) -> Indices:
    """Divide each batch into strata of like depth."""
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
    quantiles = special.ndtri(_ranks_within(values, groups) / (sizes + 1))
    scores = center_within(quantiles[:, None], groups)[:, 0]
    variances = np.bincount(groups, scores**2)[groups] / np.maximum(sizes - 1, 1)
    return scores / np.sqrt(np.where(variances > 1e-12, variances, np.inf))


def _ranks_within(values: Floats, groups: Indices) -> Floats:
    """Rank from 1 in each group. Equal values share their mean rank."""
    sizes = np.bincount(groups)
    keys = groups * (len(values) + 1) + stats.rankdata(values, "dense")
    return stats.rankdata(keys) - (np.cumsum(sizes) - sizes)[groups]


def _find_depths(X: Matrix, n_threads: int) -> Floats | None:
    """Return each row's mean scaled value, which follows its depth even after normalisation."""
    if (width := X.shape[1]) < _FEW_COLUMNS:
        return None
    means = center_within(row_sums(X, np.ones(width), n_threads), None)
    covariances = moments(X, means[:, None], None, n_threads).products[:, 0]
    slopes = covariances * width / (means @ means or 1)
    return row_sums(X, ((slopes > _LEAST_SLOPE) & (slopes < _MOST_SLOPE)) / width, n_threads)
