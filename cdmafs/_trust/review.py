"""Describe a fitted selection by groups of samples, for `explain`, the plots and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from cdmafs._base import MultiViewSelector, shown_names
from cdmafs._compute.workers import Algorithm, Workers
from cdmafs._core.exceptions import muted
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._fuse.clusters import find_clusters
from cdmafs._fuse.targets import Target
from cdmafs._input.covariates import recall_nuisance
from cdmafs._select.panel import find_stand_ins
from cdmafs._select.selection import Options
from cdmafs._system.pools import serial_blas
from cdmafs._trust.comparison import Result
from cdmafs._trust.markers import Markers, correlations, find_markers
from cdmafs._trust.reference import Reference
from cdmafs._trust.scoring import Scorer, make_folds
from cdmafs._trust.trial import Trial, open_trial

# Beyond this many features, a search for each takes minutes, and one of them matters little.
_MOST_SWAPPED = 500
_MOST_VALUES = 2**22  # of a view that are ranked at a time


@dataclass(frozen=True)
class Groups:
    """The labels, or else clusters."""

    numbers: Indices  # each sample's place in `names`, or -1
    values: list[Any]
    are_clusters: bool

    @cached_property
    def names(self) -> list[str]:
        """The groups as text."""
        return [", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in self.values]

    @cached_property
    def sizes(self) -> Indices:
        """The count of each group's samples."""
        return np.bincount(self.numbers + 1, minlength=len(self.values) + 1)[1:]


class Review:
    """A fitted selector and its data. Columns are counted among those that were read."""

    @serial_blas()
    def __init__(self, fit: Any, trial: Trial, prepared: Sequence[Prepared] = ()) -> None:
        self.fit, self.trial, self.reference = fit, trial, Reference(trial, prepared)
        self._last_markers: dict[tuple[int, bytes], Markers] = {}
        #: Each view's selected columns, best first.
        self.selected = [
            np.argsort(ranks[is_read])[: len(own)]
            for ranks, own, is_read in zip(fit.ranking_, fit.selected_, trial.is_read, strict=True)
        ]

    @cached_property
    def fitted_rows(self) -> Indices | None:
        """Each sample's row in the selector's `graph_`, or None if some sample has none."""
        fit, study = self.fit, self.trial.study
        if not hasattr(fit, "graph_"):
            return None
        if study.sample_ids is None or fit.sample_ids_ is None:
            return study.order if study.n_samples == fit.graph_.shape[0] else None
        rows = pd.Index(fit.sample_ids_).get_indexer(study.sample_ids)[study.order]
        return rows if rows.min() >= 0 else None

    @cached_property
    def graph(self) -> Sparse:
        """The selector's graph among these samples, or else that of their nearest neighbours."""
        rows = self.fitted_rows
        return self.reference.graph if rows is None else self.fit.graph_[rows][:, rows]

    @cached_property
    @serial_blas()
    def groups(self) -> Groups:
        """The labels, or else the clusters of `graph`."""
        if self.trial.labels is not None:
            return Groups(self.trial.labels, self.trial.label_values, False)
        numbers = find_clusters(self.graph, self.trial.n_threads)
        return Groups(numbers, [f"cluster {k + 1}" for k in range(numbers.max() + 1)], True)

    def names(self, view: int) -> np.ndarray:
        """Return the names to show for a view's columns."""
        return shown_names(self.fit, view)[self.trial.is_read[view]]

    def markers(self, view: int, columns: Indices) -> Markers:
        """Tell how these columns stand out in each group."""
        if (key := (view, columns.tobytes())) not in self._last_markers:
            given, groups = self.reference.scaled[view].source, self.groups
            values = self.reference.values[view][:, columns], given.values[:, columns]
            found = find_markers(*values, groups.numbers[given.rows], len(groups.values))
            self._last_markers = {key: found}  # a table and its dot plot share them
        return self._last_markers[key]

    def dots(self, view: int, count: int | None = None) -> tuple[np.ndarray, Floats, Floats]:
        """Return the best features' names, detected shares and levels, by the group they mark."""
        markers = self.markers(view, columns := self.selected[view][:count])
        order = np.argsort(markers.marks % (len(markers.sizes) + 1), kind="stable")
        return self.names(view)[columns[order]], markers.detected.T[order], markers.levels.T[order]

    @cached_property
    def loads(self) -> list[Floats]:
        """Each view's columns' shares of each group's counts, or NaN."""
        return [self.reference.loads(v, self.groups.numbers) for v in range(len(self.selected))]

    def stand_ins(self, view: int) -> Indices:
        """Return the best replacement for each selected column, and otherwise -1."""
        selected, assay = self.selected[view], self.trial.assay
        is_open = self.trial.is_candidate[view] & self.reference.are_used[view]
        is_open[selected], found = False, np.full(len(is_open), -1)
        if not (len(selected) and is_open.any()):
            return found
        is_panel = getattr(self.fit, "objective", None) == "neighborhood"
        has_limits = assay.max_load or assay.max_feature_load or assay.budget
        if is_panel and (len(selected) <= _MOST_SWAPPED or has_limits):
            columns = np.flatnonzero(self.reference.are_used[view])
            found[columns] = np.append(columns, -1)[self._best_swaps(view)]
            return found
        # The other objectives ask that a feature follows the structure, as one like it does.
        X, scaled = self.reference.values[view], self.reference.scaled[view]
        for part, likeness in correlations(X, selected, scaled, self.trial.n_threads):
            likeness[~is_open] = 0
            found[part] = np.where(likeness.max(axis=0) > 0, likeness.argmax(axis=0), -1)
        return found

    def _best_swaps(self, view: int) -> Indices:
        """Search for each selected column's replacement by the panel's objective and limits."""
        trial, assay, views = self.trial, self.trial.assay, []
        for at, own in enumerate(self.reference.views):
            columns = np.flatnonzero(self.reference.are_used[at])
            status = np.where(trial.is_candidate[at][columns], own.status, Status.NO_CANDIDATE)
            status[status == Status.COPY] = Status.CANDIDATE  # a near copy is the best replacement
            included = np.flatnonzero(np.isin(columns, self.selected[at]))
            status[included], loads = Status.INCLUDED, np.nan_to_num(self.loads[at][:, columns])
            own = replace(own, status=status, originals=np.arange(len(columns)), loads=loads)
            views.append(replace(own, source=replace(own.source, included=included)))
        searched = [at for at, own in enumerate(self.selected) if len(own)]
        searched = searched if assay.budget else [view]
        target = Target(self.graph, views, np.ones(len(views)), trial.n_threads)
        algorithm = Algorithm(Workers(trial.n_threads), 0, is_exact=False)
        return find_stand_ins(target, searched, Options(algorithm, assay))[searched.index(view)]

    @serial_blas()
    def table(self, view: int, columns: Indices, names: np.ndarray) -> pd.DataFrame:
        """Return a row for each of these columns, with their stand-ins called by `names`."""
        groups = np.fromiter([*self.groups.values, None], object)
        n_parts = self.reference.values[view].size * len(columns) // len(names) // _MOST_VALUES + 1
        parts = np.array_split(columns, n_parts)
        marks, auc, detected = np.hstack([self.markers(view, part).summary() for part in parts])
        table = pd.DataFrame({"marks": groups[marks.astype(int)], "auc": auc, "detected": detected})
        stand_ins = np.append(names, [None])[self.stand_ins(view)[columns]]
        return table.assign(load=np.fmax.reduce(self.loads[view][:, columns]), stand_in=stand_ins)

    @serial_blas()
    def score(self, view: int) -> Result:
        """Score the selection as it is, on held-out samples."""
        reference, groups, n_threads = self.reference, self.groups.numbers, self.trial.n_threads
        folds = [f for f in make_folds(reference) if f.kind != "batch" and len(f.held_out)]
        scorers = (Scorer(reference, fold, groups, n_threads) for fold in folds)
        return Result([scorer.score(self.selected)[view] for scorer in scorers])


def review_fit(
    selector: MultiViewSelector, X: Any, labels: Any = None, panels: Any = None, **fit_params: Any
) -> Review:
    """Read views for a selector, with its fit's batches and covariates if none are given.

    Of one that is not fitted, a copy is fitted.
    """
    params = {name: value for name, value in fit_params.items() if value is not None}
    if not hasattr(selector, "selected_"):
        trial, fit = open_trial(selector, X, labels, panels, params), clone(selector)
        if not hasattr(fit, "_fit_all"):
            return Review(fit.fit(X), trial)
        return Review(fit, trial, fit._fit_all([fit], X, params))
    parts = selector._match(X)
    if selector._from_collection:
        X = dict(zip(parts.names, parts.tables, strict=True))
    if hasattr(selector, "graph_") and not params.keys() & {"batches", "covariates"}:
        stored = selector._batches, selector._covariates, selector.sample_ids_
        params["batches"], params["covariates"] = recall_nuisance(*stored, parts)
    # The lists of features were checked by the fit.
    with muted():
        return Review(selector, open_trial(selector, X, labels, panels, params))
