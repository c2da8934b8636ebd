"""The method from end to end: prepare, find neighbours, diffuse, align, select."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from cdmafs._core.arrays import store_by_density
from cdmafs._core.graphs import normalize_rows, renumber
from cdmafs._core.progress import Progress
from cdmafs._core.records import Scaled, Selection, Structure, Study, View
from cdmafs._core.types import Budget, Sparse
from cdmafs._fit.plan import Plan
from cdmafs._fuse.fusion import Fusion, fuse
from cdmafs._fuse.targets import Targets
from cdmafs._neighbors.edges import weigh_edges
from cdmafs._neighbors.transitions import link_neighbors
from cdmafs._prepare.components import find_structure
from cdmafs._prepare.scaling import prepare, without_batches
from cdmafs._select.full import FullProblem
from cdmafs._select.screened import ScreenedProblem
from cdmafs._system.pools import serial_blas


@dataclass(frozen=True)
class Outcome:
    """What a fit found."""

    fusion: Fusion
    n_neighbors: int | None  # the most that any view took
    has_structure: bool  # false only if it was looked for, and none was found
    selections: Sequence[Sequence[Selection]]  # for each row of budgets, one from each view


def run(study: Study, plan: Plan, budgets: Sequence[Sequence[Budget]], *, verbose: bool) -> Outcome:
    """Build the fused graph once, and select from each view for each row of `budgets`."""
    views, algorithm, n_threads = study.views, plan.algorithm, plan.workers.n_threads
    is_fused = plan.given_graph is None
    has_batches = any(view.batches is not None for view in views)
    needs_structure = plan.needs_structure or has_batches or any(None in row for row in budgets)
    n_stages = 2 * len(views) + is_fused * (len(views) + 1)
    with serial_blas(), closing(plan.workers), Progress(n_stages, verbose=verbose) as progress:
        scaled, structures = [], []
        for number, view in enumerate(views):
            with progress.stage(f"Preparing view {view.name!r}"):
                scaled.append(_prepare(view, number, plan))
                if needs_structure:
                    structures.append(find_structure(scaled[-1], n_threads, view.batches))

        fusion, counts = Fusion(plan.given_graph), []
        if is_fused:
            transitions = []
            for number, view in enumerate(views):
                with progress.stage(f"Neighbours in view {view.name!r}"):
                    walk, count = _find_walk(scaled[number], view, structures, number, plan)
                    transitions.append(renumber(walk, view.rows, study.n_samples))
                    counts.append(count)
            with progress.stage("Diffusing"):
                fusion = fuse(views, structures, transitions, plan.fusion, algorithm, plan.workers)

        targets, by_view = Targets(study, structures, fusion, n_threads), []
        for number, (view, own) in enumerate(zip(views, zip(*budgets, strict=True), strict=True)):
            with progress.stage(f"Aligning view {view.name!r}"):
                by_view.append(_select(scaled.pop(0), view, number, own, targets, plan))
        selections = list(zip(*by_view, strict=True))
        return Outcome(fusion, max(counts, default=None), targets.has_structure(), selections)


def _prepare(view: View, number: int, plan: Plan) -> Scaled:
    algorithm, scaling, n_threads = plan.algorithm, plan.scalings[number], plan.workers.n_threads
    rows, _ = algorithm.sample(len(view.rows))
    return prepare(view.values, scaling, algorithm.precision(view.values), n_threads, rows)


def _find_walk(
    scaled: Scaled, view: View, structures: Sequence[Structure], number: int, plan: Plan
) -> tuple[Sparse, int]:
    """Return a view's transition matrix over its own rows, and its count of neighbours."""
    settings, workers, values = plan.fusion, plan.workers, scaled.values
    if not scaled.is_adaptive or settings.weighting != "binary":
        values = without_batches(values, view.batches, view.name)
    points = structures[number].coordinates if scaled.is_adaptive else values
    graph, count = link_neighbors(
        points,
        settings.n_neighbors,
        workers,
        plan.algorithm.search,
        may_widen=settings.widens_search,
    )
    sigma2 = plan.solves[number].sigma2
    graph = weigh_edges(values, graph, settings.weighting, sigma2, workers.n_threads)
    return normalize_rows(graph), count


def _select(
    scaled: Scaled, view: View, number: int, budgets: Sequence[Budget], targets: Targets, plan: Plan
) -> list[Selection]:
    """Solve one view for each of its budgets."""
    settings, algorithm, workers = plan.solves[number], plan.algorithm, plan.workers
    problem: ScreenedProblem | FullProblem
    count, path, candidates = 0, None, scaled.varies
    # The screen also finds the count, and the columns that only tell batches apart.
    if plan.screened[number] or None in budgets or view.batches is not None:
        target = targets.structures[number], targets.factors(number)
        problem = ScreenedProblem(view, scaled, *target, settings, algorithm.sample, workers)
        candidates = problem.candidates
        if None in budgets:
            count, path = problem.count()
    if not plan.screened[number]:
        values = without_batches(scaled.values, view.batches, view.name)
        if scaled.is_adaptive:
            values = store_by_density(values, values.dtype)
        view, graph = replace(view, values=values), targets.fusion.graph
        problem = FullProblem(view, candidates, graph, settings, algorithm.arrange, workers)
    return [
        replace(problem.select(d or count), count=d or count, path=None if d else path)
        for d in budgets
    ]
