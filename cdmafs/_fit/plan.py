"""Settle everything about a fit before its heavy work, so that bad input fails at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from cdmafs._compute.algorithm import Algorithm
from cdmafs._compute.cluster import DaskWorkers, check_client
from cdmafs._compute.lazy import Scheduler
from cdmafs._compute.workers import Workers
from cdmafs._core.records import Study
from cdmafs._core.types import Budget
from cdmafs._fit.settings import read_settings
from cdmafs._fit.sizing import choose_algorithm
from cdmafs._fit.stages import Stages, choose_stages
from cdmafs._fuse.fusion import GivenGraph
from cdmafs._fuse.labels import GivenLabels
from cdmafs._input.containers import label_of
from cdmafs._input.keywords import check_threads
from cdmafs._input.labels import holds_labels, read_graph, read_labels
from cdmafs._input.values import check_magnitude, check_resolution
from cdmafs._input.views import Reading
from cdmafs._prepare.gaps import filled
from cdmafs._prepare.preparation import RECIPES
from cdmafs._system.pools import count_threads

# Large data is sampled under these settings, if any view has them all. Others need it whole.
_SAMPLED = {
    "algorithm": ("auto", "approximate"),
    "scaling": tuple(RECIPES),
    "objective": ("normalized", "neighborhood"),
    "solver": ("budget",),
    "weighting": ("binary",),
}


def plan_reading(params: dict[str, Any], names: Sequence[Any], client: Any) -> Reading:
    """Check the keywords before any view is read, and say how large views are."""
    obstacles = [
        [f"{name}={own[name]!r}" for name in _SAMPLED if own[name] not in _SAMPLED[name]]
        for own in map(vars, read_settings(params, names))
    ]
    if client is not None:
        check_client(client)
    n_threads = count_threads(check_threads(params["n_threads"]))
    scheduler = Scheduler(n_threads, client, bool(params["verbose"]))
    return Reading(scheduler, obstacles[0][0] if all(obstacles) else None)


def make_plan(
    params: dict[str, Any],
    study: Study,
    budgets: Sequence[Sequence[Budget]],
    seed: int,
    given: GivenGraph | GivenLabels | None = None,
    client: Any = None,
) -> tuple[Stages, Algorithm]:
    """Check the estimator's keywords against the data, and choose the stages and the algorithm."""
    settings = read_settings(params, [view.name for view in study.views])
    has_nuisance = any(v.batches is not None or v.covariates is not None for v in study.views)
    needs_screen = has_nuisance or any("auto" in row for row in budgets)
    stages = choose_stages(settings, study.n_samples, given, needs_screen=needs_screen)

    n_threads = check_threads(params["n_threads"])
    workers = Workers(n_threads) if client is None else DaskWorkers(client, n_threads)
    algorithm = choose_algorithm(settings, study, stages, seed, workers)
    for view, own in zip(study.views, settings, strict=True):
        dtype, label = algorithm.precision(view.values), label_of(view.name)
        if own.scaling is None:
            check_magnitude(filled(view), dtype, label)
        if own.scaling not in (*RECIPES, "standard") and algorithm.name == "approximate":
            check_resolution(filled(view), dtype, label)
        if isinstance(given, GivenGraph):
            check_magnitude(given.graph, dtype, "graph")
    return stages, algorithm


def read_given(graph: Any, study: Study) -> GivenGraph | GivenLabels | None:
    """Read the argument `graph`."""
    if graph is None:
        return None
    if holds_labels(graph):
        return GivenLabels(read_labels(graph, study))
    return GivenGraph(read_graph(graph, study))


def draw_seed(random_state: Any) -> int:
    """Return the seed of all that is random in a fit."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(
            f"random_state must be None, a seed from 0 to 2**32 - 1 or a NumPy generator, "
            f"not {random_state!r}."
        ) from error
