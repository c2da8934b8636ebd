"""Settle everything about a fit before its heavy work, so that bad input fails at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from cdmafs._compute.cluster import check_client
from cdmafs._compute.dask import DaskWorkers
from cdmafs._compute.scheduler import Scheduler
from cdmafs._compute.workers import Workers
from cdmafs._core.graphs import subgraph
from cdmafs._core.records import GraphSettings, SolveSettings, Study
from cdmafs._core.types import Sparse
from cdmafs._fit.algorithms import Algorithm
from cdmafs._fit.settings import graph_settings, solve_settings
from cdmafs._fit.sizing import choose_algorithm
from cdmafs._input.containers import label_of
from cdmafs._input.frames import is_pandas
from cdmafs._input.keywords import check_choice, check_threads, per_view
from cdmafs._input.lazy import Reading
from cdmafs._input.samples import find_samples
from cdmafs._input.values import check_graph, check_magnitude, check_resolution
from cdmafs._prepare.scaling import SCALINGS
from cdmafs._system.cores import count_threads

_ALGORITHMS = ("auto", "exact", "approximate")
# A lazy view is read block by block under these settings. Any other needs it whole.
_STREAMED = {
    "algorithm": ("auto", "approximate"),
    "scaling": ("auto",),
    "objective": ("normalized",),
    "solver": ("budget",),
    "weighting": ("binary",),
}


@dataclass(frozen=True)
class Plan:
    """How a fit will run. The lists have an entry for each view."""

    scalings: list[str | None]
    screened: list[bool]  # whether the view is solved on a working set of its columns
    fusion: GraphSettings
    given_graph: Sparse | None
    solves: list[SolveSettings]
    algorithm: Algorithm
    workers: Workers

    @property
    def needs_structure(self) -> bool:
        """Tell whether any stage reads the views' principal components."""
        is_left_open = self.fusion.n_fused_neighbors is None or self.fusion.view_weights is None
        is_denoised = "auto" in self.scalings
        return any(self.screened) or (self.given_graph is None and (is_left_open or is_denoised))


def plan_reading(params: dict[str, Any], names: Sequence[Any], client: Any) -> list[Reading]:
    """Check the keywords before any view is read, and say how each is read if it is lazy."""
    graph_settings(params, names, n=2)  # only its checks matter here, and they ignore n
    solve_settings(params, names)
    check_choice("algorithm", params["algorithm"], _ALGORITHMS)
    if client is not None:
        check_client(client)
    n_threads = count_threads(check_threads(params["n_threads"]))
    scheduler, readings = Scheduler(n_threads, client, bool(params["verbose"])), []
    for scaling in _scalings(params, names):
        own = {**params, "scaling": scaling}
        others = [name for name, values in _STREAMED.items() if own[name] not in values]
        readings.append(Reading(scheduler, f"{others[0]}={own[others[0]]!r}" if others else None))
    return readings


def make_plan(params: dict[str, Any], study: Study, graph: Any, client: Any) -> Plan:
    """Check the estimator's keywords against the data, and make the choices left to "auto"."""
    names = [view.name for view in study.views]
    fusion = graph_settings(params, names, study.n_samples)
    solves = solve_settings(params, names)
    scalings = _scalings(params, names)
    is_projected = graph is None and fusion.n_fused_neighbors is None
    # Only a view whose scaling or graph is left to "auto" departs from the plain solvers.
    is_normalized = solves[0].objective == "normalized"
    is_adaptive = [is_normalized and (is_projected or name == "auto") for name in scalings]
    screened = [adaptive and solves[0].solver == "budget" for adaptive in is_adaptive]
    solves = [replace(s, bars_noise=bars) for s, bars in zip(solves, is_adaptive, strict=True)]
    given_graph = None if graph is None else _read_graph(graph, study)

    n_threads = check_threads(params["n_threads"])
    workers = Workers(n_threads) if client is None else DaskWorkers(client, n_threads)
    seed = _draw_seed(params["random_state"])
    requested = params["algorithm"]
    algorithm = choose_algorithm(
        requested, study, scalings, fusion if graph is None else None, seed, workers.n_threads
    )
    for view, scaling in zip(study.views, scalings, strict=True):
        dtype, label = algorithm.precision(view.values), label_of(view.name)
        if scaling is None:
            check_magnitude(view.values, dtype, label)
        if scaling not in ("auto", "standard") and algorithm.name == "approximate":
            check_resolution(view.values, dtype, label)
    if given_graph is not None:
        for view in study.views:
            check_magnitude(given_graph, algorithm.precision(view.values), "graph")
    return Plan(scalings, screened, fusion, given_graph, solves, algorithm, workers)


def _scalings(params: dict[str, Any], names: Sequence[Any]) -> list[str | None]:
    asked = per_view("scaling", params["scaling"], names)
    return [check_choice("scaling", name, SCALINGS) for name in asked]


def _read_graph(graph: Any, study: Study) -> Sparse:
    """Return the symmetric part of the caller's graph, in our order of the samples."""
    ids = study.sample_ids
    if is_pandas(graph) and ids is not None:
        rows, columns = (find_samples(ids, axis, "graph") for axis in graph.axes)
        graph = graph.iloc[rows, columns]
    matrix = check_graph(graph, study.n_samples)
    if not (matrix.data != matrix.data[:1]).any() and matrix.nnz in (0, study.n_samples**2):
        raise ValueError("graph is constant, so no feature aligns better than another. Link some.")
    return subgraph((matrix + matrix.T) / 2, study.order)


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
