"""Design panels: for one view and a count, or for several views under one budget."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from cdmafs._compute.workers import SOLVED_ROWS
from cdmafs._core.arrays import largest
from cdmafs._core.exceptions import warn
from cdmafs._core.records import Prepared
from cdmafs._core.types import Budget, Floats, Indices
from cdmafs._fuse.targets import Target
from cdmafs._kernels.entries import row_sums
from cdmafs._select.candidates import Columns, WorkingSet
from cdmafs._select.limits import Allowance
from cdmafs._select.screening import Screen
from cdmafs._select.search import Search
from cdmafs._select.selection import Options, Result, Selection, choose_count, empty_result, score
from cdmafs._select.walks import Walks, sample_weights

# Panels of 30 reach under 0.1 in sparse chromatin, about 0.4 in tumours and 1.5 in single-cell RNA.
_LEAST_OBJECTIVE = 0.15


class Design:
    """What all searches among some views share: the samples, their walks, and the columns."""

    def __init__(self, target: Target, at: Sequence[int], options: Options) -> None:
        self._options, algorithm = options, options.algorithm
        # The screen bars the columns that only tell batches apart.
        views = {v: Screen(target, v, algorithm).view for v in at if target.views[v].has_nuisance}
        self.views = [views.get(v, target.views[v]) for v in at]
        rng, n_threads = np.random.default_rng([algorithm.seed, 2]), algorithm.workers.n_threads
        samples = _shuffled(self.views, n_threads)
        if not algorithm.is_exact and len(samples) > SOLVED_ROWS:
            # These keys draw samples in proportion to their weights.
            keys = rng.standard_exponential(len(samples)) / sample_weights(target)[samples]
            samples = samples[np.sort(largest(-keys, SOLVED_ROWS))]
        self._walks = Walks(target, samples, rng)
        is_imaged = options.assay.technology == "imaging"
        self._columns = [Columns(view, self._walks, is_imaged, n_threads) for view in self.views]

    def start(self, counts: Sequence[int] | None = None, *, is_checked: bool = True) -> Search:
        """Begin a search. Given the views' counts, it keeps the assay's limits."""
        allowance = None if counts is None else Allowance(self.views, counts, self._options.assay)
        ranked = [
            own.ranked(allowance.prices(at) if allowance else np.ones(len(own.merits)))
            for at, own in enumerate(self._columns)
        ]
        if allowance:
            allowance.include()
            if is_checked:
                allowance.check()
        working = WorkingSet(self._columns, ranked, seed := self._options.algorithm.seed)
        return Search(working, self._walks, self._options.sigma2, allowance, seed)

    def selection(self, search: Search, size: int, at: int) -> Selection:
        """Return a view's part of a search's first columns."""
        values, places = search.objectives(size), np.array(search.chosen[:size], np.intp)
        sizes, _, precisions = np.transpose(search.steps)
        history = values[[*sizes[sizes < size].astype(int), size]]
        sigma2 = float(2 / np.interp(size, sizes, precisions))
        is_own = search.working.views[places] == at
        order, gains = search.working.columns[places[is_own]], np.diff(values)[is_own]
        return Selection(order, gains, self._columns[at].merits, gains.sum(), sigma2, history)


class PanelSolver:
    """One view's panel. Without a limit on its load, every count takes the start of one search."""

    def __init__(self, target: Target, at: int, options: Options) -> None:
        self._design = Design(target, [at], options)
        [self.view] = self._design.views

    @cached_property
    def _unlimited(self) -> Search:
        return self._design.start()

    def count(self) -> tuple[int, Floats]:
        """Choose a count from the objective's own path."""

        def path() -> Iterator[tuple[int, float]]:
            for size in range(1, len(self._unlimited.working.columns) + 1):
                self._unlimited.grow(size)
                yield size, self._unlimited.objectives(size)[-1]

        return choose_count(path(), int(np.count_nonzero(self.view.is_included)))

    def select(self, budget: int) -> Selection:
        """Search for `budget` columns."""
        if self.view.loads is None and budget == np.count_nonzero(self.view.candidates):
            return self._keep_all()
        search = self._unlimited if self.view.loads is None else self._design.start([budget])
        search.grow(budget)
        selection = self._design.selection(search, budget, 0)
        if selection.alignment < _LEAST_OBJECTIVE:
            warn(
                f"View {self.view.name!r} has too little structure for a panel of {budget}: its "
                "features hardly help to find a sample's neighbours (alignment_ is "
                f"{selection.alignment:.2f}). The default objective may select better from it."
            )
        return selection

    def _keep_all(self) -> Selection:
        """Rank the columns by merit, and measure the objective once, on the best of them."""
        search = self._design.start()
        search.add(list(range(search.working.values.shape[1])))
        best, order = self._design.selection(search, len(search.chosen), 0), search.working.columns
        gains = np.full(len(order), best.alignment / len(order))
        return Selection(order, gains, best.merits, best.alignment, best.sigma2, best.history)


def spend_budget(target: Target, counts: Sequence[Budget], options: Options) -> list[Result]:
    """Return each view's part of one search. A count is an upper limit, and 0 leaves a view out."""
    at = [view for view, count in enumerate(counts) if count]
    design = Design(target, at, options)
    limits = [len(target.views[v].status) if counts[v] == "auto" else int(counts[v]) for v in at]
    search = design.start(limits)
    search.grow(np.inf)
    if not search.chosen:
        raise ValueError(f"budget={options.assay.budget:g} buys no feature within the limits.")
    results = [empty_result(view) for view in target.views]
    for number, view in enumerate(design.views):
        selection = design.selection(search, len(search.chosen), number)
        results[at[number]] = score(view, selection, len(selection.order))
    return results


def find_stand_ins(target: Target, at: Sequence[int], options: Options) -> list[Indices]:
    """Return, for each included column of these views, the best candidate to replace it, or -1."""
    design = Design(target, at, options)
    search = design.start([len(view.source.included) for view in design.views], is_checked=False)
    working = search.working
    search.add(np.flatnonzero(working.is_included).tolist())
    found = [np.full(len(view.status), -1) for view in design.views]
    for place in search.chosen:
        if (other := search.stand_in(place)) >= 0:
            found[working.views[place]][working.columns[place]] = working.columns[other]
    return found


def _shuffled(views: Sequence[Prepared], n_threads: int) -> Indices:
    """Shuffle the samples by their values, so that no draw and no tie follows their order."""
    samples = np.flatnonzero(np.bincount(np.concatenate([view.rows for view in views])))
    sums = np.zeros(samples[-1] + 1)
    for view in views:
        sums[view.rows] += row_sums(view.values, np.ones(view.values.shape[1]), n_threads)
    return np.random.default_rng(0).permutation(samples[np.argsort(sums[samples], kind="stable")])
