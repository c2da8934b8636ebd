"""The method from end to end: prepare, find neighbours, diffuse, align, select."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cdmafs._compute.workers import serial_blas
from cdmafs._core.arrays import store_by_density
from cdmafs._core.graphs import normalize_rows, renumber
from cdmafs._core.records import Scaled, Selection, Structure, Study, View
from cdmafs._core.types import Sparse
from cdmafs._fit.plan import Plan
from cdmafs._fit.progress import Progress
from cdmafs._fuse.fusion import Fusion, fuse
from cdmafs._fuse.targets import Targets
from cdmafs._neighbors.edges import weigh_edges
from cdmafs._neighbors.transitions import link_neighbors
from cdmafs._prepare.components import find_structure
from cdmafs._prepare.scaling import prepare
from cdmafs._select.full import FullProblem
from cdmafs._select.screened import ScreenedProblem


@dataclass(frozen=True)
class Outcome:
    """What a fit found."""

    fusion: Fusion
    n_neighbors: int | None  # the most that any view took
    has_structure: bool  # false only if it was looked for, and none was found
    selections: list[list[Selection]]  # for each row of budgets, one from each view


def run(study: Study, plan: Plan, budgets: Sequence[Sequence[int]], *, verbose: bool) -> Outcome:
    """Build the fused graph once, and select from each view for each row of `budgets`."""
    views, algorithm, n_threads = study.views, plan.algorithm, plan.workers.n_threads
    is_fused = plan.given_graph is None
    n_stages = len(views) * (1 + is_fused + len(budgets)) + is_fused
    with serial_blas(), Progress(n_stages, verbose=verbose) as progress:
        scaled, structures = [], []
        for view, scaling in zip(views, plan.scalings, strict=True):
            with progress.stage(f"Preparing view {view.name!r}"):
                scaled.append(
                    prepare(view.values, scaling, algorithm.precision(view.values), n_threads)
                )
                if plan.needs_structure:
                    structures.append(find_structure(scaled[-1], n_threads))

        fusion, counts = Fusion(plan.given_graph), []
        if is_fused:
            transitions = []
            for number, view in enumerate(views):
                with progress.stage(f"Neighbours in view {view.name!r}"):
                    walk, count = _find_walk(scaled[number], structures, number, plan)
                    transitions.append(renumber(walk, view.rows, study.n_samples))
                    counts.append(count)
            with progress.stage("Diffusing"):
                fusion = fuse(views, structures, transitions, plan.fusion, algorithm, plan.workers)

        targets = Targets(study, structures, fusion, n_threads)
        selections: list[list[Selection]] = [[] for _ in budgets]
        for number, view in enumerate(views):
            problem = _pose(scaled.pop(0), view, number, targets, plan)
            for found, row in zip(selections, budgets, strict=True):
                with progress.stage(f"Aligning view {view.name!r}"):
                    found.append(problem.select(row[number]))
            del problem  # its copies of the view go before the next view's are made
        return Outcome(fusion, max(counts, default=None), targets.has_structure(), selections)


def _find_walk(
    view: Scaled, structures: Sequence[Structure], number: int, plan: Plan
) -> tuple[Sparse, int]:
    """Return a view's transition matrix over its own rows, and its count of neighbours."""
    settings, workers = plan.fusion, plan.workers
    points = structures[number].coordinates if plan.scalings[number] == "auto" else view.values
    graph, count = link_neighbors(
        points,
        settings.n_neighbors,
        workers,
        plan.algorithm.search,
        may_widen=settings.widens_search,
    )
    sigma2 = plan.solves[number].sigma2
    graph = weigh_edges(view.values, graph, settings.weighting, sigma2, workers.n_threads)
    return normalize_rows(graph), count


def _pose(
    scaled: Scaled, view: View, number: int, targets: Targets, plan: Plan
) -> ScreenedProblem | FullProblem:
    settings, algorithm, workers = plan.solves[number], plan.algorithm, plan.workers
    if plan.screened[number]:
        structure, factors = targets.structures[number], targets.factors(number)
        return ScreenedProblem(scaled, structure, factors, settings, algorithm.sample, workers)
    values = (
        store_by_density(scaled.values, scaled.values.dtype)
        if plan.scalings[number] == "auto"
        else scaled.values
    )
    graph = targets.fusion.graph
    return FullProblem(
        replace(view, values=values), scaled.varies, graph, settings, algorithm.arrange, workers
    )
