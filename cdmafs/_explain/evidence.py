"""Measure each feature against its own view's structure, and against the other views'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, stats

from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.moments import Moments, moments
from cdmafs._compute.products import transpose_times_dense
from cdmafs._compute.subspace import centered_basis
from cdmafs._core.arrays import or_one, to_dense, unit_rows
from cdmafs._core.groups import center_within, membership, renumbered
from cdmafs._core.records import Prepared, Study, View
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._explain.significance import find_depths, least_p_values, without_nuisance
from cdmafs._prepare.pca import denoise
from cdmafs._prepare.recipes import apply_recipe
from cdmafs._system.pools import serial_blas

# A view's structure is its components above the noise edge, within these bounds. Structure that
# only two views together can show lies in the first few, and each further one costs the test power.
_LEAST_COMPONENTS, _MOST_COMPONENTS = 5, 20
# The other views' components together may use up this share of the degrees of freedom.
_SAMPLES_PER_COMPONENT = 4
# The test would be exact if depth were known. It is estimated, so p-values are doubled.
_ALLOWANCE = 2
_MOST_PRODUCTS = 2**24  # held at once
_COLUMNS_PER_PRODUCT = 64


@dataclass(frozen=True)
class _Described:
    """A view with all of its columns, and the structure of those that are not excluded."""

    view: Prepared  # without unit rows, through which one column would leak into the rest
    components: Floats
    n_strong: int  # how many of those stand above the noise, or else 1
    depths: Floats | None


def gather_evidence(
    study: Study,
    restricted: Study,
    scalings: Sequence[str | None],
    selected: Sequence[Indices],
    n_threads: int,
) -> list[dict[str, Any]]:
    """Return, for each view, the measures of `CDMAFS.explain`, with features as positions."""
    with serial_blas():
        views = [
            _describe(*own, n_threads)
            for own in zip(study.views, restricted.views, scalings, strict=True)
        ]
        tables: list[dict[str, Any]] = []
        tested = []
        for one, columns in zip(views, selected, strict=True):
            X, batches = one.view.values, one.view.batches
            # A column helps to make its own view's noise components, which would flatter it.
            strong = one.components[:, : one.n_strong]
            own, sums = _explained(one, np.arange(X.shape[0]), strong, n_threads)
            shared, p_values = _against(one, [v for v in views if v is not one], n_threads)
            best, correlations = _find_representatives(X, columns, batches, sums.within, n_threads)
            tested.append(p_values)
            measures = {"own": own, "shared": shared, "q_value": None}
            tables.append(measures | {"represented_by": best, "correlation": correlations})
    # One correction over all views, so that the whole table has the stated rate.
    p_values = np.concatenate(tested)
    if (is_tested := ~np.isnan(p_values)).any():
        p_values[is_tested] = stats.false_discovery_control(p_values[is_tested])
    ends = np.cumsum(list(map(len, tested)))
    for table, q_values in zip(tables, np.split(p_values, ends[:-1]), strict=True):
        table["q_value"] = q_values
    return tables


def _scale(
    view: View, scaling: str | None, n_threads: int, *, has_unit_rows: bool = False
) -> Prepared:
    """Scale a view that is in memory, or else its pilot."""
    if view.pilot:
        is_held = np.isin(np.arange(len(view.rows)), view.pilot.rows)
        view = replace(view.among(is_held), values=view.pilot.values, pilot=None)
    return apply_recipe(view, scaling, n_threads, has_unit_rows=has_unit_rows)


def _for_all_rows(view: View, scaled: Prepared) -> Prepared:
    values = view.values.then(scaled.recipe) if view.pilot else scaled.values
    return replace(scaled, values=values, source=view)


def _describe(view: View, restricted: View, scaling: str | None, n_threads: int) -> _Described:
    directions = _scale(restricted, scaling, n_threads, has_unit_rows=True)
    structure = denoise(directions, n_threads, _MOST_COMPONENTS).structure
    coordinates = structure.coordinates
    if restricted.pilot and structure.project:
        whole = _for_all_rows(restricted, directions)
        projected = to_dense(whole.values.then(structure.project).load())
        coordinates = unit_rows(whole.residuals(projected))
    elif restricted.pilot:
        coordinates = np.zeros((len(restricted.rows), 1), np.float32)
    # With as many components as columns, every column would explain itself.
    count = min(max(structure.rank, _LEAST_COMPONENTS), _MOST_COMPONENTS)
    count = min(count, max(structure.rank, restricted.values.shape[1] // 4, 1))
    scaled = _for_all_rows(restricted, _scale(restricted, scaling, n_threads))
    depths = find_depths(scaled, n_threads)
    if view.values.shape != restricted.values.shape:
        values = _for_all_rows(view, _scale(view, scaling, n_threads)).values
        if len(view.rows) > len(restricted.rows):  # some samples have only excluded values
            values = values[np.isin(view.rows, restricted.rows)]
        scaled = replace(scaled, values=values)
    return _Described(scaled, coordinates[:, :count], max(structure.rank, 1), depths)


def _against(
    one: _Described, others: Sequence[_Described], n_threads: int
) -> tuple[Floats, Floats]:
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
        left = without_nuisance(other.components[theirs], depths, scores, batches)
        least = np.minimum(least, least_p_values(X, rows, left, depths, batches, n_threads))
        parts.append(np.zeros((n, left.shape[1]), np.float32))
        parts[-1][rows], is_covered[rows] = left, True
    if not parts:
        return np.full(width, np.nan), np.full(width, np.nan)
    components, rows = np.hstack(parts), np.flatnonzero(is_covered)
    shared, _ = _explained(one, rows, components[rows], n_threads)
    return shared, np.minimum(least * components.shape[1] * _ALLOWANCE, 1)


def _explained(
    one: _Described, rows: Indices, components: Floats, n_threads: int
) -> tuple[Floats, Moments]:
    """Return the share of each column's variance, in these rows, that the components explain.

    What as many random components would explain is taken off.
    """
    X, batches = one.view.values, _batches(one.view, rows)
    degrees = len(rows) - batches.max() - 1
    most = max(degrees // _SAMPLES_PER_COMPONENT, 1)
    basis = centered_basis(center_within(components, batches), n_threads, most)
    thin = np.zeros((X.shape[0], max(basis.shape[1], 1)), np.float32)
    groups = np.full(X.shape[0], -1)
    thin[rows, : basis.shape[1]], groups[rows] = basis, batches
    columns = moments(X, thin, groups, n_threads)
    by_chance = basis.shape[1] / max(degrees, 1)
    excess = np.square(columns.products, dtype=np.float64).sum(axis=1) - by_chance * columns.within
    return np.clip(excess / or_one(columns.scatter * (1 - by_chance)), 0, 1), columns


def _batches(view: Prepared, rows: Indices) -> Indices:
    return np.zeros(len(rows), np.intp) if view.batches is None else renumbered(view.batches[rows])


def _find_representatives(
    X: Matrix, selected: Indices, batches: Indices | None, scatter: Floats, n_threads: int
) -> tuple[Indices, Floats]:
    """Return each column's best selected column and their correlation within batches.

    `scatter` is each column's sum of squares within batches. A constant column gets -1 and NaN.
    """
    n, width = X.shape
    groups = np.zeros(n, np.intp) if batches is None else batches
    sizes, lengths = np.bincount(groups), np.sqrt(or_one(scatter))
    best, correlations = np.full(width, selected[0] if len(selected) else -1), np.zeros(width)
    step = max(_COLUMNS_PER_PRODUCT, _MOST_PRODUCTS // width)
    for part in (selected[at : at + step] for at in range(0, len(selected), step)):
        function = partial(_products, part, len(sizes))
        (products, sums), _ = visit(X, "correlations", function, n_threads, groups)
        products = products - sums.T @ (to_dense(sums[:, part]) / sizes[:, None])
        products *= (scatter[part] > 0) / lengths[part] / lengths[:, None]
        places = np.abs(products).argmax(axis=1)
        found = products[np.arange(width), places].clip(-1, 1)
        is_better = np.abs(found) > np.abs(correlations)
        best[is_better], correlations[is_better] = part[places[is_better]], found[is_better]
    best[scatter == 0], correlations[scatter == 0] = -1, np.nan
    best[selected], correlations[selected] = selected, 1
    return best, correlations


def _products(
    columns: Indices, n_groups: int, X: Matrix, groups: Indices, n_threads: int
) -> Visited:
    chosen, step = X[:, columns], _COLUMNS_PER_PRODUCT
    chosen = chosen.tocsc() if sparse.issparse(chosen) else chosen
    products = [
        transpose_times_dense(X, to_dense(chosen[:, start : start + step]), n_threads)
        for start in range(0, len(columns), step)
    ]
    return (np.hstack(products), membership(groups, n_groups) @ X), None
