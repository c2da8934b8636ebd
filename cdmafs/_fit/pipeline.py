"""The method from end to end: scale, find neighbours, diffuse, align, pick."""

from collections.abc import Sequence
from dataclasses import replace

from cdmafs._compute.workers import serial_blas
from cdmafs._core.arrays import varying_columns
from cdmafs._core.graphs import normalize_rows, renumber
from cdmafs._core.records import Study, View
from cdmafs._core.types import Sparse
from cdmafs._fit.plan import Plan
from cdmafs._fit.progress import Progress
from cdmafs._fuse.fusion import Fusion, fuse
from cdmafs._neighbors.edges import weigh_edges
from cdmafs._neighbors.search import neighbor_graph
from cdmafs._prepare.scaling import scale, soften
from cdmafs._select.selection import Selection, ViewProblem


def run(
    study: Study, plan: Plan, budgets: Sequence[Sequence[int]], *, verbose: bool
) -> tuple[Fusion, list[list[Selection]]]:
    """Return the fused graph, and for each row of `budgets` a selection from each view."""
    algorithm, workers, n_views = plan.algorithm, plan.workers, len(study.views)
    n_stages = n_views * len(budgets) + 1 + (n_views + 1 if plan.given_graph is None else 0)
    with serial_blas(), Progress(n_stages, verbose=verbose) as progress:
        with progress.stage("Scaling"):
            views = [
                replace(view, values=scale(view.values, scaling, algorithm.precision(view.values)))
                for view, scaling in zip(study.views, plan.scalings, strict=True)
            ]

        if plan.given_graph is None:
            transitions = []
            for number, view in enumerate(views):
                with progress.stage(f"Neighbours in view {view.name!r}"):
                    transitions.append(_transitions(view, number, study.n_samples, plan))
            with progress.stage("Diffusing"):
                fusion = fuse(views, transitions, plan.fusion, algorithm.fused_neighbors, workers)
        else:
            fusion = Fusion(plan.given_graph)

        selections: list[list[Selection]] = [[] for _ in budgets]
        for number, original in enumerate(study.views):
            candidates, settings = varying_columns(original.values), plan.solves[number]
            problem = ViewProblem(
                views.pop(0), candidates, fusion.graph, settings, algorithm.arrange, workers
            )
            for found, counts in zip(selections, budgets, strict=True):
                with progress.stage(f"Aligning view {original.name!r}"):
                    found.append(problem.select(counts[number]))
            del problem  # its copies of the view go before the next view's are made
    return fusion, selections


def _transitions(view: View, number: int, n_samples: int, plan: Plan) -> Sparse:
    """Return a scaled view's transition matrix over all samples, those it lacks included."""
    X = soften(view.values) if plan.softened[number] else view.values
    graph = neighbor_graph(X, plan.fusion.n_neighbors, plan.workers, plan.algorithm.search)
    sigma2 = plan.solves[number].sigma2
    graph = weigh_edges(X, graph, plan.fusion.weighting, sigma2, plan.workers.n_threads)
    return renumber(normalize_rows(graph), view.rows, n_samples)
