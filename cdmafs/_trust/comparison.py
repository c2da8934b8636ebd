"""Select on some of the samples, and score that selection and its rivals on the rest."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdmafs._assay import Assay
from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import largest, or_one
from cdmafs._core.types import Floats, Indices
from cdmafs._fuse.clusters import find_clusters
from cdmafs._trust.reference import Reference
from cdmafs._trust.scoring import TOGETHER, Fold, Score, Scorer, make_folds
from cdmafs._trust.trial import Trial

_LEAST_SAMPLES = 20  # in each view


@dataclass
class Result:
    """One way to select, in one view or in all together."""

    scores: list[Score] = field(default_factory=list)  # of each fold
    halves: list[Indices] = field(default_factory=list)  # its features, from pairs of halves

    @property
    def size(self) -> int:
        """The mean count of its features."""
        return round(np.mean([score.n_features for score in self.scores]))

    @property
    def preserved(self) -> float:
        """How near the neighbours that it finds truly are, from 0 for chance to 1."""
        return _mean([score.preserved for score in self.scores])

    @property
    def stability(self) -> float:
        """The share of its features that two disjoint halves both select."""
        pairs = zip(self.halves[::2], self.halves[1::2], strict=True)
        return _mean([2 * len(np.intersect1d(a, b)) / (len(a) + len(b) or 1) for a, b in pairs])

    @property
    def confusion(self) -> Floats:
        """For each group, by row, the share of its neighbours in each. NaN if none was held out."""
        votes = np.sum([score.votes for score in self.scores], axis=0)
        totals = votes.sum(axis=1, keepdims=True)
        return np.where(totals > 0, votes / or_one(totals), np.nan)

    @property
    def accuracy(self) -> float:
        """How often a held-out sample's neighbours are of its group, averaged over the groups."""
        return _mean(self.confusion.diagonal())


#: By the test, then by the view's position or `TOGETHER`, and then by the name of the selection.
#: A test is "samples", "batch", or the share of each selection that was kept, from its best.
Results = dict[str | float, dict[int, dict[Any, Result]]]


class TooFewSamplesError(ValueError):
    """A part of the samples is not enough to select from."""


def cross_validate(reference: Reference, groups: Indices, shares: Sequence[float] = ()) -> Results:
    """Score every selection, and these shares of those that are ranked. Folds run side by side."""
    view = min((trial := reference.trial).study.views, key=lambda view: len(view.rows))
    if len(view.rows) < _LEAST_SAMPLES:
        raise TooFewSamplesError(
            f"View {view.name!r} has {len(view.rows)} samples, too few to judge a selection: that "
            f"takes at least {_LEAST_SAMPLES}, since some must be held out."
        )
    folds = list(make_folds(reference))
    # A view with the count 0 only helps, so it is no part of "all".
    everything = [own & (d != 0) for own, d in zip(trial.is_allowed, trial.budgets, strict=True)]
    fixed, loads = {"all": everything} | trial.panels, _limited_loads(trial, reference)
    n_threads = max(trial.n_threads // len(folds), 1)

    def run(number: int) -> tuple[Mapping[Any, Any], Mapping[Any, Any]]:
        chosen = _choose(reference, fold := folds[number], loads, number, n_threads)
        if not chosen or not len(fold.held_out):
            return chosen, {}
        scorer = Scorer(reference, fold, groups, n_threads)
        test = "batch" if fold.kind == "batch" else "samples"
        scores: dict[Any, Any] = {}
        for name, selection in chosen.items():
            scores[test, name] = scorer.score(selection)
            for share in shares if test == "samples" and name != "random" else ():
                starts = [own[: int(np.ceil(share * len(own)))] for own in selection]
                scores[share, name] = scorer.score(starts)
        for name, masks in fixed.items():
            scores[test, name] = scorer.score([*map(np.flatnonzero, masks)], is_assay=name != "all")
        return chosen, scores

    results: Any = defaultdict(lambda: defaultdict(lambda: defaultdict(Result)))
    outcomes = list(map_threads(run, range(len(folds)), trial.n_threads))
    for _, scores in outcomes:
        for (test, name), by_view in scores.items():
            for position, score in by_view.items():
                results[test][position][name].scores.append(score)
    for fold, (chosen, _) in zip(folds, outcomes, strict=True):
        for name, selection in chosen.items() if fold.kind == "half" else ():
            for position, columns in (*enumerate(selection), (TOGETHER, joined_columns(selection))):
                if name in results["samples"].get(position, ()):
                    results["samples"][position][name].halves.append(columns)
    return results


def joined_columns(selection: Sequence[Indices]) -> Indices:
    """Return one list in which each view's columns have numbers of their own."""
    return np.concatenate([own * len(selection) + view for view, own in enumerate(selection)])


def _choose(
    reference: Reference, fold: Fold, loads: Sequence[Floats], seed: int, n_threads: int
) -> dict[str, list[Indices]]:
    """Return the selector's and its rivals' columns, best first, from the fitted samples alone."""
    trial, samples, rng = reference.trial, np.sort(fold.fitted), np.random.default_rng(seed)
    try:
        selected = trial.refit(samples, n_threads)
    except ValueError as error:
        if fold.kind == "batch":  # the other batches may lack a view, or all labels but one
            return {}
        raise TooFewSamplesError(
            f"The selection cannot be judged, since it cannot be made again from {len(samples):,} "
            f"of the samples. Among those: {error}"
        ) from error
    chosen: dict[str, list[Indices]] = {"selected": selected, "variance": [], "random": []}
    for view, columns in enumerate(selected):
        offered = np.flatnonzero(trial.is_candidate[view])
        spreads, own = reference.variances(view, samples)[offered], loads[view][:, offered]
        merits = {"variance": spreads, "random": rng.random(len(offered)) + (spreads > 0)}
        for name, merit in merits.items():
            chosen[name].append(offered[_best_within(merit, len(columns), own, trial.assay)])
    return chosen


def _limited_loads(trial: Trial, reference: Reference) -> list[Floats]:
    """Return the loads that the assay limits, in the groups of a fit, and otherwise zeros."""
    if not (trial.assay.max_load or trial.assay.max_feature_load):
        return [np.zeros((1, len(mask))) for mask in trial.is_allowed]
    if (groups := trial.study.labels) is None:
        groups = find_clusters(reference.graph, trial.n_threads)
    return [np.nan_to_num(reference.loads(view, groups)) for view in range(len(trial.budgets))]


def _best_within(merits: Floats, count: int, loads: Floats, assay: Assay) -> Indices:
    """Take the best columns under a threshold on each load, which falls until their sum fits."""
    peaks, limit = loads.max(axis=0), assay.max_feature_load or 1
    while True:
        best = largest(np.where(peaks <= limit, merits, -peaks), count)
        if loads[:, best].sum(axis=1).max() <= (assay.max_load or np.inf) or limit < 1e-9:
            return best
        limit = 0.9 * min(limit, peaks[best].max())


def _mean(values: Sequence[float] | Floats) -> float:
    known = np.asarray(values)[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan
