"""From one view and the fused graph to d features, with every column in every kernel pass."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._align.objective import OBJECTIVES
from cdmafs._compute.packing import pack
from cdmafs._compute.subspace import center
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import indicator, largest, unmask
from cdmafs._core.graphs import subgraph
from cdmafs._core.records import Selection, SolveSettings, View
from cdmafs._core.types import Floats, Indices, Mask, Sparse
from cdmafs._select.budget import eligible, solve_normalized, solve_unnormalized
from cdmafs._select.forward import Redundancy, select_forward
from cdmafs._select.penalty import search_penalty, solve_at

# Takes samples. Returns a new order for them and the bounds of its blocks, or None for one block.
Arrange: TypeAlias = Callable[[Indices], tuple[Indices | None, Indices | None]]

# The kept columns of a sparse view give its rows very unequal lengths, and a narrow kernel would
# respond to those more than to what the rows say. Empirical.
_SPARSE_BANDWIDTH_FACTOR = 8


class FullProblem:
    """A scaled view against the graph. Only the `candidates` among its columns take part."""

    def __init__(
        self,
        view: View,
        candidates: Mask,
        graph: Sparse,
        settings: SolveSettings,
        arrange: Arrange,
        workers: Workers,
    ) -> None:
        values, samples = view.values, view.rows
        # A view with nothing but constants still has to give an answer.
        is_included = indicator(view.included, len(candidates)) > 0
        self._candidates = candidates | is_included | (not candidates.any())
        if len(view.included):
            # The unnormalised objective would not charge for repeating an included feature.
            centered = values if sparse.issparse(values) else center(values)
            is_repeat = Redundancy(centered, workers.n_threads).copies_of(view.included)
            self._candidates &= is_included | ~is_repeat
        self._is_included = is_included[self._candidates]
        if not self._candidates.all():
            values = values[:, self._candidates]
        order, blocks = arrange(samples)
        if order is not None:
            values, samples = values[order], samples[order]
        packed = pack(values, blocks)
        self._n_samples, self._width = values.shape
        self._settings = settings
        self._bandwidth_factor = _SPARSE_BANDWIDTH_FACTOR if sparse.issparse(values) else 1
        objective = OBJECTIVES[settings.objective]
        self._objective = objective(packed, subgraph(graph, samples), 1.0, workers)
        self._redundancy = Redundancy(
            values if sparse.issparse(values) else packed.dense, workers.n_threads
        )
        self._relevance = self._objective.relevance(self._width)

    def select(self, budget: int) -> Selection:
        """Choose `budget` features. If there are too few candidates, the scores add others."""
        objective, settings, width = self._objective, self._settings, self._width
        budget, penalty, is_included = min(budget, width), settings.penalty, self._is_included
        objective.sigma2 = settings.sigma2 or self._bandwidth(budget)
        if settings.solver == "penalty":
            if penalty is None:
                penalty, solution = search_penalty(objective, is_included, budget, settings)
            else:
                solution = solve_at(objective, is_included, penalty, settings)
            weights = solution.x
            merits = weights
            if settings.bars_noise:
                # The normalised objective lowers redundant markers, and leaves noise where it is.
                is_eligible = eligible(objective, weights**2, self._redundancy.scatter, budget)
                merits = np.where(is_eligible, weights, -1)
            merits = np.where(is_included, 2, merits)
            chosen = largest(merits, budget, objective.value_and_slope(weights**2)[1])
        else:
            if settings.objective == "normalized":
                linear = self._relevance, self._redundancy, is_included
                chosen, solution = solve_normalized(objective, *linear, budget, settings)
            else:
                chosen, solution = solve_unnormalized(objective, is_included, budget, settings)
            weights = indicator(chosen, width)
        alignment, slope = objective.value_and_slope(indicator(chosen, width))
        return Selection(
            scores=unmask(self._scores(chosen, slope), self._candidates, -1.0),
            weights=unmask(weights, self._candidates, 0.0),
            alignment=alignment,
            sigma2=objective.sigma2,
            penalty=penalty,
            history=-np.array(solution.history),
            converged=solution.converged,
        )

    def _bandwidth(self, budget: int) -> float:
        """Return a multiple of the mean squared distance in the most relevant columns."""
        scatter = self._redundancy.scatter[largest(self._relevance, budget)].sum()
        return self._bandwidth_factor * float(2 * scatter / self._n_samples) or 1.0

    def _scores(self, chosen: Indices, slope: Floats) -> Floats:
        """Score chosen features from 0.5 to 1.5 and the rest from -0.5 to 0.5, by their merit."""
        merits = slope / (np.abs(slope).max() or 1)
        if self._settings.objective == "normalized":
            # This objective's slope is near zero on all that it chose, so it cannot order them.
            relevance = np.where(indicator(chosen, self._width), self._relevance, -np.inf)
            order = select_forward(relevance, self._redundancy, len(chosen))
            merits[order] = np.linspace(1, -1, len(order))
        return indicator(chosen, self._width) + 0.499 * merits
