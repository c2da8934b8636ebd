"""The method from end to end: sample, prepare, find neighbours, fuse, select."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import repeat
from typing import Any

import numpy as np

from cdmafs._compute.workers import Progress
from cdmafs._core.arrays import unit_rows
from cdmafs._core.exceptions import warn
from cdmafs._core.graphs import directed_graph, link_either_way, normalize_rows, renumber
from cdmafs._core.records import Prepared, Status, Study
from cdmafs._core.types import Budgets, Sparse
from cdmafs._fit import sampling
from cdmafs._fit.preparation import distinct_samples, drop_unused_columns, prepare, with_loads
from cdmafs._fit.route import Route, choose_route
from cdmafs._fit.settings import Settings
from cdmafs._fuse import doubts, fusion
from cdmafs._fuse.targets import FusedTarget, LabelTarget, Target, WalkTarget, class_graph
from cdmafs._input.values import check_magnitude
from cdmafs._neighbors import link_view, weigh_by_overlap
from cdmafs._select.panel import spend_budget
from cdmafs._select.selection import Result, empty_result, solve
from cdmafs._system.pools import serial_blas


@dataclass(frozen=True)
class Fit:
    """What a fit found. Its graphs are among the fitted samples."""

    route: Route
    fitted: Study
    places: list[sampling.Places]  # of each view's rows, if some samples were not fitted
    target: Target
    walks: list[Sparse]
    n_neighbors: int | None  # the most that any view took
    results: Sequence[Sequence[Result]]  # for each row of budgets, one from each view


def fit_study(settings: Settings, study: Study, budgets: Budgets) -> Fit:
    """Build the graph once, and select from each view for each row of `budgets`."""
    route, n_threads = choose_route(settings, study, budgets), settings.scheduler.n_threads
    whole = study
    if study.labels is not None and not route.uses_unlabelled:
        study = study.among(study.labels >= 0)
        route = choose_route(settings, study, budgets)
    n_stages = (2 + route.needs_walks) * len(study.views) + 1
    progress = Progress(n_stages, verbose=settings.scheduler.verbose)
    with serial_blas(), closing(route.algorithm.workers), progress:
        study, places = sampling.draw_sample(study, settings, route)
        narrowed = map(drop_unused_columns, study.views, settings.scaling, repeat(n_threads))
        given, are_used = zip(*narrowed, strict=True)
        study = replace(study, views=list(given))

        study, views = prepare(study, settings, route, progress)
        if not (is_distinct := distinct_samples(study, views, n_threads)).all():
            places = places or [sampling.places_of(view, study) for view in views]
            progress.total += len(views)
            study = sampling.keep_samples(study, is_distinct)
            study, views = prepare(study, settings, route, progress)

        walks, n_neighbors = _find_walks(views, study.n_samples, settings, route, progress)
        with progress.stage("Fusing"):
            target = _fuse(study, views, walks, settings, route)

        target.views = with_loads(target, whole, are_used, budgets, settings.assay)
        results = _select(target, route, budgets, progress)
    offered = [True if view.is_candidate is None else view.is_candidate for view in whole.views]
    statuses = [np.where(mask, Status.CONSTANT, Status.NO_CANDIDATE) for mask in offered]
    results = [list(map(Result.widened, row, are_used, statuses)) for row in results]
    return Fit(route, study, places, target, walks, n_neighbors, results)


def _select(target: Target, route: Route, budgets: Budgets, progress: Progress) -> list[Any]:
    """Return each view's result for each row of budgets."""
    if route.options[0].assay.budget:
        progress.total -= len(target.views) - 1
        with progress.stage("Spending the budget"):
            return [spend_budget(target, row, route.options[0]) for row in budgets]
    results = []
    for at, (view, options) in enumerate(zip(target.views, route.options, strict=True)):
        with progress.stage(f"Aligning view {view.name!r}"):
            solver = cache(partial(route.solver, target, at, options))  # frees the last view's
            counts = [row[at] for row in budgets]
            results.append([solve(solver(), d) if d else empty_result(view) for d in counts])
    return list(zip(*results, strict=True))


def _find_walks(
    views: Sequence[Prepared], n: int, settings: Settings, route: Route, progress: Progress
) -> tuple[list[Sparse], int | None]:
    """Return each view's walk over all n samples, and the most neighbours taken."""
    walks, counts, workers = [], [], route.algorithm.workers
    options = settings.n_neighbors, settings.weighting
    for view, sigma2 in zip(views, settings.sigma2, strict=True) if route.needs_walks else ():
        with progress.stage(f"Neighbours in view {view.name!r}"):
            graph, count = link_view(view, *options, sigma2, workers)
            is_panel = settings.objective == "neighborhood"
            walk = weigh_by_overlap(graph, workers.n_threads) if is_panel else normalize_rows(graph)
            walks.append(renumber(walk, view.rows, n))
            counts.append(min(count, n - 1))
    dtype = np.result_type(np.float32, *(walk.dtype for walk in walks))
    return [walk.astype(dtype, copy=False) for walk in walks], max(counts, default=None)


def _fuse(
    study: Study, views: list[Prepared], walks: list[Sparse], settings: Settings, route: Route
) -> Target:
    """Return what the selection aims at, and warn of whatever makes it doubtful."""
    n, n_threads, weights = study.n_samples, settings.scheduler.n_threads, settings.view_weights
    if study.graph is not None:
        dtype = np.result_type(*(view.values.dtype for view in views))
        check_magnitude(study.graph, dtype, "graph")
        target = Target(study.graph, views, np.ones(len(views)), n_threads)
        if route.needs_pca:
            doubts.warn_of_graph(target)
        return target
    weights = fusion.weigh_views(views) if isinstance(weights, str) else weights
    if study.labels is not None:
        doubts.warn_of_labels(views, study.labels, n_threads)
        return LabelTarget(class_graph(study.labels), views, weights, n_threads, study, walks)

    if route.graph == "walk":
        target = WalkTarget(fusion.mean_walk(walks, weights), views, weights, n_threads)
    else:
        k, steps = fusion.count_links(settings.n_fused_neighbors, n), settings.n_diffusion_steps
        diffusion = fusion.plan_diffusion(walks, views, weights, settings.alpha, steps)
        if route.graph == "full":  # a few links follow fine structure, which only all of P* keeps
            strongest = fusion.strongest_links(diffusion, k, route.algorithm.workers)
            graph = link_either_way(directed_graph(strongest, walks[0].dtype))
        else:
            start = fusion.joint_coordinates(views, weights, n)
            points = unit_rows(fusion.diffuse_in_subspace(diffusion, start, n_threads))
            graph = fusion.link_most_similar(points, k, route.algorithm)
        target = FusedTarget(graph, views, weights, n_threads)
    if target.graph.nnz == 0:
        warn(
            "No two samples are neighbours in any view, so the fused graph is empty and the "
            "selection arbitrary. Rows must share features; check that they are the samples."
        )
    if route.needs_pca:
        doubts.warn_of_doubts(target, are_weights_given=not isinstance(settings.view_weights, str))
        doubts.warn_of_batches(views)
    return target


def extend_graphs(fit: Fit, study: Study) -> tuple[Sparse, list[Sparse] | None]:
    """Return `graph_` and `transitions_`. In G, a sample links as in its weightiest view."""
    n, fitted, target = study.n_samples, fit.fitted.order, fit.target
    if study.graph is not None:
        return renumber(study.graph, study.order, n), None
    graph = renumber(target.graph, fitted, n)
    if study.labels is not None:
        if len(fitted) < n:
            labels = study.labels[np.argsort(study.order)]
            graph += sampling.link_by_class(labels, fitted, graph.dtype)
        return graph, None
    walks = map(normalize_rows, fit.walks) if fit.route.graph == "walk" else fit.walks
    transitions = [renumber(walk, fitted, n) for walk in walks]
    if not fit.places:
        return graph, transitions
    fused = np.full((n, sampling.LINKS), -1, np.int32)
    for at in np.argsort(-target.view_weights, kind="stable")[::-1]:
        links = sampling.link_by_place(fit.places[at], fitted, n, target.n_threads)
        np.copyto(fused, links, where=links >= 0)
        transitions[at] += normalize_rows(directed_graph(links, transitions[at].dtype))
    # Here a fit's memory peaks, so each array goes as soon as it has served.
    outward = directed_graph(fused, graph.dtype)
    del fused, links
    if fit.route.graph == "walk":
        return graph + normalize_rows(outward), transitions
    inward, outward = outward.T.tocsr(), outward + graph
    return outward + inward, transitions
