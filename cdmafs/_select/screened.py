"""The default way to d features: screen, select forward, and then relax under the RBF kernel."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._align.objective import LowRank
from cdmafs._compute.packing import pack
from cdmafs._compute.subspace import center
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import density, indicator, largest, store_by_density, to_dense
from cdmafs._core.records import Scaled, Selection, SolveSettings, Structure
from cdmafs._core.types import Floats, Indices
from cdmafs._prepare.scaling import in_single_precision
from cdmafs._select.budget import relax
from cdmafs._select.forward import Redundancy, select_forward
from cdmafs._select.screening import curved_closeness, screen

# Takes a count of rows. Returns those that stand for them all, and the bounds of their blocks.
Sample: TypeAlias = Callable[[int], tuple[Indices, Indices | None]]

# The relaxation sees the forward selection, and of two kinds of rival at least this many each.
_LEAST_RIVALS = 16
# Its result stands if it aligns this much better. A smaller gain comes from fitting noise.
_LEAST_GAIN = 1.05
# Above this density, BLAS multiplies columns faster than the sparse kernel does.
_MOST_SPARSE_PRODUCT = 0.1


class ScreenedProblem:
    """A scaled view against a thin target. Only the screen reads all of its rows and columns."""

    def __init__(
        self,
        view: Scaled,
        structure: Structure,
        factors: Floats,
        settings: SolveSettings,
        sample: Sample,
        workers: Workers,
    ) -> None:
        X, self._unit = in_single_precision(view)
        self._settings, self._workers = settings, workers
        # A view with nothing but constants still has to give an answer.
        self._candidates = view.varies if view.varies.any() else ~view.varies
        self._is_original = structure.originals == np.arange(X.shape[1])
        self._screen = screen(X, factors, workers.n_threads)
        rows, self._blocks = sample(X.shape[0])
        is_whole = np.array_equal(rows, np.arange(X.shape[0]))
        self._X, self._factors = X if is_whole else X[rows], self._screen.factors[rows]
        self._scatter = self._screen.scatter * len(rows) / X.shape[0]
        self._curved = curved_closeness(self._X, self._factors, workers.n_threads)

    def select(self, budget: int) -> Selection:
        """Choose `budget` features. If there are too few candidates, the scores add others."""
        budget = min(budget, int(np.count_nonzero(self._candidates)))
        working = self._screen.working_set(budget, self._candidates, self._is_original)
        forward = self._select_forward(working, self._screen.relevance[working], budget)

        columns = self._contenders(forward, working)
        objective = self._objective(columns, forward)
        relaxed = relax(
            objective, np.full(len(columns), budget / len(columns)), budget, self._settings
        )
        chosen, alignment = forward, objective.value(np.isin(columns, forward) * 1.0)
        to_beat = _LEAST_GAIN * max(alignment, 0)
        if -relaxed.history[-1] > to_beat:  # otherwise its rounding has no chance either
            rounded = self._imitate(columns, relaxed.x, budget)
            if (value := objective.value(np.isin(columns, rounded) * 1.0)) > to_beat:
                chosen, alignment = rounded, value
        return Selection(
            scores=self._scores(chosen),
            weights=indicator(chosen, len(self._candidates)),
            alignment=alignment,
            sigma2=self._settings.sigma2 or objective.sigma2 * self._unit**2,
            penalty=None,
            history=-np.array(relaxed.history),
            converged=relaxed.converged,
        )

    def _select_forward(self, columns: Indices, relevance: Floats, budget: int) -> Indices:
        is_informative = self._screen.closeness[columns] > self._screen.by_chance
        return columns[select_forward(relevance, self._redundancy(columns), budget, is_informative)]

    def _imitate(self, columns: Indices, weights: Floats, budget: int) -> Indices:
        """Round the weights: select the columns whose linear kernel is most like the weighted one.

        Weights spread over columns that can stand in for each other, which keeping the heaviest
        would ignore.
        """
        heavy = np.sort(largest(weights, max(budget, int(np.count_nonzero(weights)))))
        redundancy = self._redundancy(columns[heavy])
        relevance = redundancy.times(np.arange(len(heavy)), weights[heavy])
        return columns[
            heavy[select_forward(relevance, redundancy, budget, np.ones(len(heavy), bool))]
        ]

    def _contenders(self, forward: Indices, working: Indices) -> Indices:
        """Add the next most relevant columns, and those that gain most from being squared."""
        count, others = max(_LEAST_RIVALS, len(forward) // 4), self._candidates & self._is_original
        others[forward] = False
        linear = working[others[working]]
        linear = linear[largest(self._screen.relevance[linear], count)]
        others[linear] = False
        curved = np.flatnonzero(others)
        curved = curved[largest((self._curved - self._screen.closeness)[curved], count)]
        return np.sort(np.concatenate([forward, linear, curved]))

    def _objective(self, columns: Indices, chosen: Indices) -> LowRank:
        X = store_by_density(self._X[:, columns], np.float32)
        # The mean squared distance. Sparse rows differ in length, and a kernel that narrow would
        # respond to little else, so it widens as the columns thin out.
        spread = 2 * self._scatter[chosen].sum() / X.shape[0] / (density(X) or 1)
        given = self._settings.sigma2
        sigma2 = (float(spread) or 1.0) if given is None else given / self._unit**2
        return LowRank(pack(X, self._blocks), self._factors, sigma2, self._workers)

    def _redundancy(self, columns: Indices) -> Redundancy:
        X = self._X[:, columns]
        X = X if sparse.issparse(X) and density(X) < _MOST_SPARSE_PRODUCT else center(to_dense(X))
        redundancy = Redundancy(X, self._workers.n_threads)
        # A rare column may be absent from the sampled rows.
        np.maximum(redundancy.scatter, self._scatter[columns], out=redundancy.scatter)
        return redundancy

    def _scores(self, chosen: Indices) -> Floats:
        """Score chosen features from 1.5 to 0.5 in order, and the rest below that by relevance."""
        relevance = self._screen.relevance
        scores = np.where(self._candidates, 0.499 * relevance / (relevance.max() or 1), -1)
        scores[chosen] = 1 + 0.499 * np.linspace(1, -1, len(chosen))
        return scores
