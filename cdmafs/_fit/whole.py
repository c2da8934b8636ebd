"""A fit from the checked views to its results: sample, plan, run, and extend the graphs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from cdmafs._compute.lazy import Scheduler
from cdmafs._core.graphs import coarsen, renumber
from cdmafs._core.records import Study
from cdmafs._core.types import Budget, Floats, Indices, Sparse
from cdmafs._fit.extension import extend_classes, extend_fused
from cdmafs._fit.pipeline import run
from cdmafs._fit.plan import draw_seed, make_plan, read_given
from cdmafs._fit.sampling import draw_sample
from cdmafs._fuse.fusion import GivenGraph
from cdmafs._fuse.labels import GivenLabels
from cdmafs._fuse.targets import FusedTarget
from cdmafs._input.constraints import Constraints, narrow
from cdmafs._input.keywords import per_view
from cdmafs._prepare.preparation import RECIPES, recipe_for
from cdmafs._select.selection import Result


@dataclass(frozen=True)
class Fit:
    """What a fit found, with the samples and the columns as the caller has them."""

    results: Sequence[Sequence[Result]]  # for each row of budgets, one from each view
    algorithm: str
    fitted: Indices  # the samples that were drawn
    graph: Sparse
    n_neighbors: int | None
    scalings: list[str | None]  # with each "auto" resolved to a kind
    descriptions: list[str]  # of what was recognised in each view, if anything
    # These are None unless the graph was fused.
    transitions: list[Sparse] | None
    n_fused_neighbors: int | None
    view_weights: Floats | None


def fit_study(
    params: dict[str, Any],
    study: Study,
    panels: Sequence[Constraints],
    budgets: Sequence[Sequence[Budget]],
    graph: Any,
    scheduler: Scheduler,
) -> Fit:
    """Fit a study once for each row of budgets."""
    seed, given = draw_seed(params["random_state"]), read_given(graph, study)
    labels = given.labels if isinstance(given, GivenLabels) else None
    scalings = per_view("scaling", params["scaling"], [view.name for view in study.views])
    sample = draw_sample(study, list(map(recipe_for, scalings)), labels, seed, scheduler.n_threads)
    is_sampled, own = len(sample.drawn) < study.n_samples, given
    if is_sampled and isinstance(given, GivenGraph):
        own = GivenGraph(coarsen(given.graph, sample.drawn))
    elif labels is not None:
        own = GivenLabels(labels[sample.drawn])
    # Under a recipe, it must not matter whether features that were never seen were filtered out.
    drops_empty = [scaling in RECIPES for scaling in scalings]
    narrowed = map(narrow, sample.study.views, panels, drops_empty, repeat(scheduler.n_threads))
    views, statuses = zip(*narrowed, strict=True)
    drawn = replace(sample.study, views=list(views))
    params = params | {"algorithm": "approximate"} if is_sampled else params
    stages, algorithm = make_plan(params, drawn, budgets, seed, own, scheduler.client)
    outcome = run(drawn, stages, algorithm, budgets, verbose=scheduler.verbose)

    fused = outcome.target if isinstance(outcome.target, FusedTarget) else None
    graph, transitions = outcome.target.graph, list(fused.transitions) if fused else None
    if isinstance(given, GivenGraph):
        graph = given.graph
    elif is_sampled and fused:
        graph, transitions = extend_fused(fused, study, sample, scheduler.n_threads)
    elif is_sampled and labels is not None:
        graph = extend_classes(graph, labels, sample.drawn)
    in_callers_order = partial(renumber, numbers=study.order, n_samples=study.n_samples)
    return Fit(
        results=[list(map(Result.widened, row, statuses)) for row in outcome.results],
        algorithm=algorithm.name,
        fitted=np.sort(study.order[sample.drawn]),
        graph=in_callers_order(graph),
        scalings=[v.kind or given for v, given in zip(outcome.target.views, scalings, strict=True)],
        descriptions=[view.description for view in outcome.target.views],
        n_neighbors=outcome.n_neighbors,
        transitions=transitions and list(map(in_callers_order, transitions)),
        n_fused_neighbors=fused.n_links if fused else None,
        view_weights=fused.view_weights if fused else None,
    )
