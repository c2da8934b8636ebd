"""From one view and the fused graph to d features, with every column in every kernel pass."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from cdmafs._align.objective import Normalized, Objective, Unnormalized, with_graph
from cdmafs._compute.algorithm import Algorithm
from cdmafs._compute.packing import pack
from cdmafs._compute.subspace import center
from cdmafs._core.arrays import indicator, largest, store_by_density, unmask
from cdmafs._core.graphs import subgraph
from cdmafs._core.records import Status
from cdmafs._core.types import Auto, Floats, Indices
from cdmafs._fuse.targets import Target
from cdmafs._prepare.scaling import without_nuisance
from cdmafs._select.budget import Task
from cdmafs._select.forward import Redundancy, forward_path, select_forward
from cdmafs._select.gains import measure_gains
from cdmafs._select.pqn import Solution, Stopping
from cdmafs._select.screening import Screen, Screening
from cdmafs._select.selection import Problem, Selection

# The kept columns of a sparse view give its rows very unequal lengths, and a narrow kernel would
# respond to those more than to what the rows say. Empirical.
_SPARSE_BANDWIDTH_FACTOR = 8


@dataclass(frozen=True)
class FullSolver:
    """An alignment with the sparse graph itself."""

    objective: type[Objective]
    # Returns the chosen columns, the relaxed solution, and any penalty.
    method: Callable[[Task], tuple[Indices, Solution, float | None]]
    sigma2: float | Auto
    stopping: Stopping
    needs_pca = False

    def __call__(self, target: Target, view: int, algorithm: Algorithm) -> Problem:
        """Pack a view's candidates for the kernels."""
        return _FullProblem(self, target, view, algorithm)


class _FullProblem:
    def __init__(self, solver: FullSolver, target: Target, at: int, algorithm: Algorithm) -> None:
        view, workers = target.views[at], algorithm.workers
        # The default's screen finds the count, and the columns that only tell batches apart.
        self._screen = cache(partial(Screen, target, at, Screening(), algorithm))
        view = self._screen().view if view.has_nuisance else view
        values, samples = without_nuisance(view), view.rows
        values = store_by_density(values, values.dtype) if view.is_normalized else values
        if not (is_known := target.is_known[samples]).all():
            values, samples = values[is_known], samples[is_known]
        if view.is_included.any():
            # The unnormalised objective would not charge for repeating an included feature.
            centered = values if sparse.issparse(values) else center(values)
            all_pairs = Redundancy(centered, workers.n_threads)
            view = view.barring(all_pairs.copies_of(np.flatnonzero(view.is_included)), Status.COPY)
        values = values if view.candidates.all() else values[:, view.candidates]
        order, blocks = algorithm.arrange(samples)
        if order is not None:
            values, samples = values[order], samples[order]
        packed, is_sparse = pack(values, blocks), sparse.issparse(values)
        self.view, self._solver, self._n_rows = view, solver, len(samples)
        self._bandwidth_factor = _SPARSE_BANDWIDTH_FACTOR if is_sparse else 1
        self._pairs = with_graph(packed, subgraph(target.graph, samples), workers)
        self._redundancy = Redundancy(values if is_sparse else packed.dense, workers.n_threads)
        # The slope at zero is twice x'Cx, a column's alignment under a linear kernel.
        _, self._relevance = Unnormalized(self._pairs, 2).value_and_slope(np.zeros(values.shape[1]))

    def count(self) -> tuple[int, Floats]:
        return self._screen().count()

    def select(self, budget: int) -> Selection:
        solver, candidates, width = self._solver, self.view.candidates, len(self._relevance)
        sigma2 = self._bandwidth(budget) if solver.sigma2 == "auto" else solver.sigma2
        objective, is_included = solver.objective(self._pairs, sigma2), self.view.is_included
        linear = self._relevance, self._redundancy
        task = Task(objective, budget, is_included[candidates], *linear, solver.stopping)
        chosen, solution, penalty = solver.method(task)
        alignment, slope = objective.value_and_slope(indicator(chosen, width))
        if is_normalized := isinstance(objective, Normalized):
            # This objective's slope is near zero on all that it chose, so it cannot order them.
            relevance = np.where(indicator(chosen, width), self._relevance, -np.inf)
            order = select_forward(forward_path(relevance, self._redundancy), budget)
        else:
            order = chosen[largest(slope[chosen], budget)]
        widen = partial(unmask, is_given=candidates, fill=0.0)
        return Selection(
            order=np.flatnonzero(candidates)[order],
            gains=measure_gains(objective, order, width),
            merits=widen(slope),
            alignment=alignment,
            sigma2=sigma2,
            history=-np.array(solution.history),
            converged=solution.converged,
            weights=None if penalty is None else widen(solution.x),
            penalty=penalty,
            is_scored_by_merit=not is_normalized,
        )

    def _bandwidth(self, budget: int) -> float:
        """Return a multiple of the mean squared distance in the most relevant columns."""
        scatter = self._redundancy.scatter[largest(self._relevance, budget)].sum()
        return self._bandwidth_factor * float(2 * scatter / self._n_rows) or 1.0
