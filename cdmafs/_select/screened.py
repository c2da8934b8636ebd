"""The default way to d features: screen, select forward, and then relax under the RBF kernel."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._align.objective import LowRank
from cdmafs._compute.packing import pack
from cdmafs._compute.subspace import center
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import density, indicator, largest, store_by_density, to_dense
from cdmafs._core.groups import center_within
from cdmafs._core.records import Scaled, Selection, SolveSettings, Structure, View
from cdmafs._core.types import Floats, Indices
from cdmafs._prepare.scaling import in_single_precision
from cdmafs._select.budget import relax
from cdmafs._select.count import choose_count
from cdmafs._select.forward import Redundancy, forward_path, select_forward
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
        view: View,
        scaled: Scaled,
        structure: Structure,
        factors: Floats,
        settings: SolveSettings,
        sample: Sample,
        workers: Workers,
    ) -> None:
        X, self._unit = in_single_precision(scaled)
        self._settings, self._workers = settings, workers
        self._is_included = indicator(view.included, X.shape[1]) > 0
        self._varies = scaled.varies
        self._is_original = structure.originals == np.arange(X.shape[1])
        self._screen = screen(X, factors, view.batches, scaled.variance_credit, workers.n_threads)
        repeats_included = np.isin(structure.originals, structure.originals[view.included])
        is_useful = scaled.varies & ~repeats_included & ~self._screen.is_batch_only
        #: The columns that may be selected. A view without any still has to give an answer.
        self.candidates = is_useful | self._is_included | (not is_useful.any())
        rows, self._blocks = sample(X.shape[0])
        is_whole = np.array_equal(rows, np.arange(X.shape[0]))
        self._X = scaled.sampled if scaled.sampled is not None else X if is_whole else X[rows]
        self._factors = self._screen.factors[rows]
        self._batches = None if view.batches is None else view.batches[rows]
        self._scatter = self._screen.scatter * len(rows) / X.shape[0]
        self._curved = curved_closeness(self._X, self._factors, workers.n_threads)

    def count(self) -> tuple[int, Floats]:
        """Choose a budget from the forward path through the columns that beat chance."""
        columns = self._screen.informative(self.candidates, self._is_original)
        columns = np.union1d(columns, np.flatnonzero(self._is_included))
        return choose_count(self._path(columns), int(self._is_included.sum()))

    def select(self, budget: int) -> Selection:
        """Choose `budget` features. If there are too few candidates, the scores add others."""
        budget = min(budget, int(np.count_nonzero(self.candidates)))
        working = self._screen.working_set(budget, self.candidates, self._is_original)
        working = np.union1d(working, np.flatnonzero(self._is_included))
        forward = working[[place for place, _ in islice(self._path(working), budget)]]

        columns = self._contenders(forward, working)
        objective = self._objective(columns, forward)
        start = np.full(len(columns), budget / len(columns))
        relaxed = relax(objective, start, budget, self._is_included[columns], self._settings)
        chosen, alignment = forward, objective.value(np.isin(columns, forward) * 1.0)
        to_beat = _LEAST_GAIN * max(alignment, 0)
        if -relaxed.history[-1] > to_beat:  # otherwise its rounding has no chance either
            rounded = self._imitate(columns, relaxed.x, budget)
            if (value := objective.value(np.isin(columns, rounded) * 1.0)) > to_beat:
                chosen, alignment = rounded, value
        return Selection(
            scores=self._scores(chosen),
            weights=indicator(chosen, len(self.candidates)),
            alignment=alignment,
            sigma2=self._settings.sigma2 or objective.sigma2 * self._unit**2,
            penalty=None,
            history=-np.array(relaxed.history),
            converged=relaxed.converged,
        )

    def _path(self, columns: Indices) -> Iterator[tuple[int, float]]:
        is_informative = self._screen.closeness[columns] > self._screen.by_chance
        relevance, redundancy = self._screen.relevance[columns], self._redundancy(columns)
        return forward_path(relevance, redundancy, is_informative, self._is_included[columns])

    def _imitate(self, columns: Indices, weights: Floats, budget: int) -> Indices:
        """Round the weights: select the columns whose linear kernel is most like the weighted one.

        Weights spread over columns that can stand in for each other, which keeping the heaviest
        would ignore.
        """
        heavy = np.sort(largest(weights, max(budget, int(np.count_nonzero(weights)))))
        redundancy = self._redundancy(columns[heavy])
        relevance = redundancy.times(np.arange(len(heavy)), weights[heavy])
        masks = np.ones(len(heavy), bool), self._is_included[columns[heavy]]
        return columns[heavy[select_forward(relevance, redundancy, budget, *masks)]]

    def _contenders(self, forward: Indices, working: Indices) -> Indices:
        """Add the next most relevant columns, and those that gain most from being squared."""
        count, others = max(_LEAST_RIVALS, len(forward) // 4), self.candidates & self._is_original
        others[forward] = False
        linear = working[others[working]]
        linear = linear[largest(self._screen.relevance[linear], count)]
        others[linear] = False
        curved = np.flatnonzero(others)
        curved = curved[largest((self._curved - self._screen.closeness)[curved], count)]
        return np.sort(np.concatenate([forward, linear, curved]))

    def _objective(self, columns: Indices, chosen: Indices) -> LowRank:
        X = store_by_density(self._X[:, columns], np.float32)
        share_filled = density(X) or 1
        if self._batches is not None:
            X = center_within(to_dense(X), self._batches)
        # The mean squared distance. Sparse rows differ in length, and a kernel that narrow would
        # respond to little else, so it widens as the columns thin out.
        distance = 2 * self._screen.within[chosen].sum() / len(self._screen.factors) / share_filled
        given = self._settings.sigma2
        sigma2 = (float(distance) or 1.0) if given is None else given / self._unit**2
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
        barred = np.where(self._varies, -0.5, -1)
        scores = np.where(self.candidates, 0.499 * relevance / (relevance.max() or 1), barred)
        scores[chosen] = 1 + 0.499 * np.linspace(1, -1, len(chosen))
        return scores
