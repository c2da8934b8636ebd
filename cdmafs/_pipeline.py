"""The method from end to end: scale, find neighbours, diffuse, align, pick."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from tqdm import tqdm

from cdmafs._fusion import Fusion, fuse, renumber
from cdmafs._input.matrices import varying_columns
from cdmafs._input.views import Dataset, View
from cdmafs._neighbors import neighbor_graph, normalize_rows, weigh_edges
from cdmafs._plan import Plan
from cdmafs._scaling import scale, soften
from cdmafs._selection import Selection, ViewProblem
from cdmafs._typing import Sparse
from cdmafs._workers import serial_blas


def run(
    dataset: Dataset, plan: Plan, budgets: Sequence[Sequence[int]], *, verbose: bool
) -> tuple[Fusion, list[list[Selection]]]:
    """Return the fused graph, and for each row of `budgets` a selection from each view."""
    algorithm, workers, n_views = plan.algorithm, plan.workers, len(dataset.views)
    n_stages = n_views * len(budgets) + 1 + (n_views + 1 if plan.given_graph is None else 0)
    with serial_blas(), _Progress(n_stages, verbose=verbose) as progress:
        with progress.stage("Scaling"):
            views = [
                replace(view, values=scale(view.values, scaling, algorithm.precision(view.values)))
                for view, scaling in zip(dataset.views, plan.scalings, strict=True)
            ]

        if plan.given_graph is None:
            transitions = []
            for number, view in enumerate(views):
                with progress.stage(f"Neighbours in view {view.name!r}"):
                    transitions.append(_transitions(view, number, dataset.n_samples, plan))
            with progress.stage("Diffusing"):
                fusion = fuse(views, transitions, plan.fusion, algorithm, workers)
        else:
            fusion = Fusion(plan.given_graph)

        selections: list[list[Selection]] = [[] for _ in budgets]
        for number, original in enumerate(dataset.views):
            candidates, settings = varying_columns(original.values), plan.solves[number]
            problem = ViewProblem(
                views.pop(0), candidates, fusion.graph, settings, algorithm, workers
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


class _Progress(tqdm):
    # tqdm's monitor is a thread that would outlive the fit, and make a later fork unsafe.
    monitor_interval = 0

    def __init__(self, n_stages: int, *, verbose: bool) -> None:
        super().__init__(total=n_stages, disable=not verbose, unit="stage")

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        self.set_description(description)
        yield
        self.update()
