"""Settle everything about a fit before its heavy work, so that bad input fails at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from cdmafs._compute.algorithm import Algorithm
from cdmafs._compute.cluster import check_client
from cdmafs._compute.dask import DaskWorkers
from cdmafs._compute.scheduler import Scheduler
from cdmafs._compute.workers import Workers
from cdmafs._core.records import Study
from cdmafs._core.types import Budget
from cdmafs._fit.settings import read_settings
from cdmafs._fit.sizing import choose_algorithm
from cdmafs._fit.stages import Stages, choose_stages
from cdmafs._fuse.fusion import GivenGraph
from cdmafs._fuse.labels import GivenLabels
from cdmafs._input.containers import label_of
from cdmafs._input.graphs import holds_labels, read_graph, read_labels
from cdmafs._input.keywords import check_threads
from cdmafs._input.lazy import Reading
from cdmafs._input.values import check_magnitude, check_resolution
from cdmafs._system.cores import count_threads

# A lazy view is read block by block under these settings. Any other needs it whole.
_STREAMED = {
    "algorithm": ("auto", "approximate"),
    "scaling": ("auto",),
    "objective": ("normalized", "neighborhood"),
    "solver": ("budget",),
    "weighting": ("binary",),
}


def plan_reading(params: dict[str, Any], names: Sequence[Any], client: Any) -> list[Reading]:
    """Check the keywords before any view is read, and say how each is read if it is lazy."""
    settings = read_settings(params, names)
    if client is not None:
        check_client(client)
    n_threads = count_threads(check_threads(params["n_threads"]))
    scheduler, readings = Scheduler(n_threads, client, bool(params["verbose"])), []
    for own in map(vars, settings):
        others = (f"{name}={own[name]!r}" for name in _STREAMED if own[name] not in _STREAMED[name])
        readings.append(Reading(scheduler, next(others, None)))
    return readings


def make_plan(
    params: dict[str, Any],
    study: Study,
    budgets: Sequence[Sequence[Budget]],
    graph: Any = None,
    client: Any = None,
) -> tuple[Stages, Algorithm]:
    """Check the estimator's keywords against the data, and choose the stages and the algorithm."""
    settings = read_settings(params, [view.name for view in study.views])
    given = None if graph is None else _read_graph(graph, study)
    has_batches = any(view.batches is not None for view in study.views)
    needs_screen = has_batches or any("auto" in row for row in budgets)
    stages = choose_stages(settings, study.n_samples, given, needs_screen=needs_screen)

    n_threads = check_threads(params["n_threads"])
    workers = Workers(n_threads) if client is None else DaskWorkers(client, n_threads)
    seed = _draw_seed(params["random_state"])
    algorithm = choose_algorithm(settings, study, stages, seed, workers)
    for view, own in zip(study.views, settings, strict=True):
        dtype, label = algorithm.precision(view.values), label_of(view.name)
        if own.scaling is None:
            check_magnitude(view.values, dtype, label)
        if own.scaling not in ("auto", "standard") and algorithm.name == "approximate":
            check_resolution(view.values, dtype, label)
        if isinstance(given, GivenGraph):
            check_magnitude(given.graph, dtype, "graph")
    return stages, algorithm


def _read_graph(graph: Any, study: Study) -> GivenGraph | GivenLabels:
    if holds_labels(graph):
        return GivenLabels(read_labels(graph, study))
    return GivenGraph(read_graph(graph, study))


def _draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(
            f"random_state must be None, a seed from 0 to 2**32 - 1 or a NumPy generator, "
            f"not {random_state!r}."
        ) from error
