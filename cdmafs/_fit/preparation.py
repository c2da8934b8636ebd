"""Stage 1 for a whole study: scale and denoise its views, without the rows that add nothing."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._assay import Assay
from cdmafs._compute.moments import drop_empty_columns, is_mostly_empty, used_columns
from cdmafs._compute.products import stacked_rows
from cdmafs._compute.workers import Progress
from cdmafs._core.arrays import center_within, precision_of, renumbered
from cdmafs._core.records import Prepared, Status, Study, View
from cdmafs._core.types import Budgets, Indices, Mask, Matrix
from cdmafs._fit.route import Route
from cdmafs._fit.settings import Settings
from cdmafs._fuse.clusters import find_clusters
from cdmafs._fuse.fusion import joint_coordinates
from cdmafs._fuse.targets import Target
from cdmafs._input.containers import label_of
from cdmafs._input.values import check_magnitude, check_resolution
from cdmafs._prepare.kinds import recognize
from cdmafs._prepare.pca import denoise
from cdmafs._prepare.recipes import RECIPES, apply_recipe
from cdmafs._prepare.rows import find_replicates, fit_empty_test
from cdmafs._prepare.scaling import apply_fixed_scaling, filled
from cdmafs._select.limits import measure_loads
from cdmafs._system.limits import require_bytes

# A contrast between batches is left alone if the classes explain more than this share of it.
_CONFOUNDED = 0.75


def drop_unused_columns(view: View, scaling: str | None, n_threads: int) -> tuple[View, Mask]:
    """Set a view's empty columns aside, and tell which are left.

    Under a recipe, it must not matter whether features that were never seen were filtered out.
    """
    is_used = np.ones(view.values.shape[1], bool)
    if scaling in RECIPES or is_mostly_empty(view.values):
        is_used = used_columns(view.values, n_threads)
        is_used[view.included] = True
        if view.is_candidate is not None and not (is_used & view.is_candidate).any():
            is_used |= view.is_candidate
    if is_used.all():
        return view, is_used
    values = drop_empty_columns(view.values, is_used, n_threads)
    return view.with_columns(is_used, values), is_used


def prepare(
    study: Study, settings: Settings, route: Route, progress: Progress
) -> tuple[Study, list[Prepared]]:
    """Scale and denoise each view. The study loses the samples that are nearly empty in all."""
    views, n_threads = [], settings.scheduler.n_threads
    for given, scaling in zip(study.views, settings.scaling, strict=True):
        with progress.stage(f"Preparing view {given.name!r}"):
            if scaling in RECIPES:
                view, _ = scale_filled_rows(given, scaling, n_threads, study.labels, study.labels)
            else:
                view = _scale_fixed(sparing_classes(given, study.labels), scaling, route)
            view = denoise(view, n_threads) if route.needs_pca else view
            # The lists give a column no more say in the structure, so they come last.
            if given.is_candidate is not None:
                view.status[~given.is_candidate] = Status.NO_CANDIDATE
                is_orphan = ~given.is_candidate[view.originals]
                view.originals[is_orphan] = np.flatnonzero(is_orphan)
            view.status[given.included] = Status.INCLUDED
            is_copy = np.isin(view.originals, view.originals[given.included])
            views.append(view.barring(is_copy, Status.COPY))
        if settings.scheduler.verbose and view.recipe:
            progress.write(f"View {given.name!r} holds {view.recipe.form}.", sys.stderr)
    is_kept = np.bincount(np.concatenate([v.rows for v in views]), minlength=study.n_samples) > 0
    numbers = np.cumsum(is_kept) - 1
    moved = [replace(view, source=replace(view.source, rows=numbers[view.rows])) for view in views]
    return study.among(is_kept), moved


def scale_filled_rows(
    view: View, scaling: str | None, n_threads: int, classes: Any = None, labels: Any = None
) -> tuple[Prepared, Callable[[Matrix], Mask] | None]:
    """Scale a view without its nearly empty rows, and return it with any test for such rows.

    Rows that have one of `labels` stay, and so do the batch contrasts that follow `classes`.
    """
    form = recognize(view.values, scaling, n_threads)
    if test := fit_empty_test(view.values, form, n_threads):
        is_kept = ~test(view.values) | (labels is not None and labels[view.rows] >= 0)
        if 2 <= is_kept.sum() < len(is_kept):
            rows = stacked_rows([view.values], np.flatnonzero(is_kept), n_threads)
            view, form = view.among(is_kept, rows), recognize(rows, scaling, n_threads)
    return apply_recipe(sparing_classes(view, classes), form, n_threads), test


def distinct_samples(study: Study, views: Sequence[Prepared], n_threads: int) -> Mask:
    """Tell all samples but replicates, of which one is kept for each label."""
    n = study.n_samples
    if not all(view.recipe and view.structure.coordinates.size for view in views):
        return np.ones(n, bool)
    points = joint_coordinates(views, np.ones(len(views)), n)
    groups = find_replicates(views, points, n_threads)
    groups = groups if study.labels is None else groups + n * study.labels
    order = np.argsort(np.abs(points).sum(axis=1), kind="stable")  # not the order of the rows
    return np.isin(np.arange(n), order[np.unique(groups[order], return_index=True)[1]])


def _scale_fixed(view: View, scaling: str | None, route: Route) -> Prepared:
    n_threads, label = route.algorithm.workers.n_threads, label_of(view.name)
    dtype = precision_of(view.values) if route.algorithm.is_exact else np.dtype(np.float32)
    if scaling is None:
        check_magnitude(filled(view), dtype, label)
    if scaling == "standard" and sparse.issparse(view.values):
        task = f'Making view {view.name!r} dense for scaling="standard"'
        require_bytes(12 * len(view.rows) * view.values.shape[1], task, "Choose another scaling.")
    elif scaling != "standard" and not route.algorithm.is_exact:
        check_resolution(filled(view), dtype, label)
    return apply_fixed_scaling(view, scaling, dtype, n_threads)


def sparing_classes(view: View, labels: Indices | None) -> View:
    """Discount only those contrasts of batches and covariates that are not contrasts of classes.

    Where each donor is of one class, this leaves the differences between donors within a class.
    """
    if labels is None or (view.batches is None and view.covariates is None):
        return view
    parts = [] if view.covariates is None else [view.covariates]
    parts += [] if view.batches is None else [np.eye(view.batches.max() + 1)[view.batches]]
    design, own = np.hstack(parts), labels[view.rows]
    known, classes = center_within(design[own >= 0], None), renumbered(own[own >= 0])
    sizes, axes = np.linalg.eigh(known.T @ known)
    is_seen = sizes > 1e-9 * sizes.max()
    whitened = axes[:, is_seen] / np.sqrt(sizes[is_seen])
    within = center_within(known @ whitened, classes)
    left, contrasts = np.linalg.eigh(within.T @ within)
    if (is_clear := left > 1 - _CONFOUNDED).all():
        return view
    scores = design @ np.hstack([whitened @ contrasts[:, is_clear], axes[:, ~is_seen]])
    scores = scores[:, scores.std(axis=0) > 1e-9]
    covariates = scores / scores.std(axis=0) if scores.size else None
    return replace(view, is_confounded=True, batches=None, covariates=covariates)


def with_loads(
    target: Target, whole: Study, are_used: Sequence[Mask], budgets: Budgets, assay: Assay
) -> list[Prepared]:
    """Add the loads to the views that are searched. With labels, every sample counts."""
    views, is_limited = list(target.views), assay.max_load or assay.max_feature_load
    unsearched = [{0} if assay.budget else {0, len(is_used)} for is_used in are_used]
    searched = [at for at, own in enumerate(unsearched) if {row[at] for row in budgets} - own]
    counted = [at for at in searched if views[at].holds_counts]
    if searched and not counted and (is_limited or assay.technology == "imaging"):
        view = views[searched[0]]
        raise ValueError(
            f"{'A load' if is_limited else 'An imaging assay'} needs counts, but view "
            f"{view.name!r} holds {view.recipe.form if view.recipe else 'scaled values'}. "
            'Pass raw counts, and scaling="counts" if they are not recognised.'
        )
    if not is_limited:
        return views
    groups = find_clusters(target.walk, target.n_threads) if whole.labels is None else whole.labels
    for at in counted:
        source = views[at].source if whole.labels is None else whole.views[at]
        loads = measure_loads(source, views[at].recipe.form, groups[source.rows], target.n_threads)
        loads = loads if whole.labels is None else loads[:, are_used[at]]
        views[at] = replace(views[at], loads=loads)
    return views
