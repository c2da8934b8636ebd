"""Select on some of the samples, and score that selection and its rivals on the rest."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._compute.products import times_dense
from cdmafs._core.arrays import largest, or_one, row_chunks, to_dense
from cdmafs._core.groups import batches_among
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._select.search import RIDGE
from cdmafs._system.pools import serial_blas
from cdmafs._trust.reference import Reference, variances
from cdmafs._trust.trial import Trial

_LEAST_SAMPLES = 20  # in each view
# Half of fewer samples than this says little of what all would select, so four fifths are fitted.
_FEW_SAMPLES, _MORE_FOLDS = 100, 5
# Halvings are repeated, up to a limit, until they have held out this many samples.
_HELD_OUT, _MOST_HALVINGS = 2000, 4
# In a fold, at most this many samples are scored, and so many more of each group, against so many.
_SCORED, _SCORED_OF_GROUP, _SEARCHED = 1000, 30, 4000
_LEAST_BATCH = 4  # samples, for a batch to be split between folds
_VALUES_IF_DENSE = 2**25
N_NEIGHBORS = 5


@dataclass
class Result:
    """One way to select, in one view and at one size. The lists have an entry for each fold."""

    n_features: list[int] = field(default_factory=list)
    preserved: list[float] = field(default_factory=list)
    votes: list[Floats] = field(default_factory=list)
    halves: list[Indices] = field(default_factory=list)  # its features, from pairs of halves

    @property
    def size(self) -> int:
        """The mean count of its features."""
        return round(np.mean(self.n_features))

    @property
    def stability(self) -> float:
        """The share of its features that two disjoint halves both select."""
        pairs = zip(self.halves[::2], self.halves[1::2], strict=True)
        shares = [2 * len(np.intersect1d(a, b)) / (len(a) + len(b)) for a, b in pairs]
        return float(np.mean(shares)) if shares else np.nan

    @property
    def accuracy(self) -> float:
        """How often a held-out sample's neighbours are of its group, averaged over the groups."""
        votes = np.sum(self.votes, axis=0)
        is_scored = votes.any(axis=1)
        recalls = votes.diagonal()[is_scored] / votes.sum(axis=1)[is_scored]
        return float(recalls.mean()) if len(recalls) else np.nan


#: By view, row of budgets, and name of the selection.
Results = dict[tuple[int, int, Any], Result]


class TooFewSamplesError(ValueError):
    """A part of the samples is not enough to select from."""


def _refit(trial: Trial, samples: Indices, budgets: Sequence[Sequence[Any]]) -> list[list[Indices]]:
    view = min(trial.study.views, key=lambda view: len(view.rows))
    if len(view.rows) < _LEAST_SAMPLES:
        raise TooFewSamplesError(
            f"View {view.name!r} has {len(view.rows)} samples, too few to judge a selection: that "
            f"takes at least {_LEAST_SAMPLES}, since some must be held out."
        )
    try:
        return trial.refit(np.sort(samples), budgets)
    except ValueError as error:
        raise TooFewSamplesError(
            f"The selection cannot be judged, since it cannot be made again from {len(samples):,} "
            f"of the samples. Among those: {error}"
        ) from error


def cross_validate(
    trial: Trial, reference: Reference, budgets: Sequence[Sequence[Any]], groups: Indices | None
) -> Results:
    """Score every selection at the first row of budgets, and those that have a size at the rest."""
    results: Results = defaultdict(Result)
    rng = np.random.default_rng(0)
    for fitted, held_out, is_half in _folds(trial, rng):
        selections = _refit(trial, fitted, budgets)
        for view, given in enumerate(trial.study.views):
            known, asked = (
                np.searchsorted(given.rows, s[np.isin(s, given.rows)]) for s in (fitted, held_out)
            )
            own = None if groups is None else groups[given.rows]
            with serial_blas():
                if len(asked):
                    scorer = _Scorer(reference, view, known, asked, own, trial.n_threads)
                chosen = [row[view] for row in selections]
                for size, name, columns in _candidates(trial, reference, view, known, chosen, rng):
                    result = results[view, size, name]
                    if is_half and name in ("selected", "variance", "random"):
                        result.halves.append(columns)
                    if len(asked):
                        scorer.score(columns, result)
    return dict(results)


def _folds(trial: Trial, rng: np.random.Generator) -> Iterator[tuple[Indices, Indices, bool]]:
    """Yield the samples to fit and to score, both shuffled, and whether the first are a half."""
    views, samples = trial.study.views, trial.samples
    n = min(len(view.rows) for view in views)
    # Samples with the same views and batch are dealt out evenly. Labels take no part.
    strata = [np.isin(samples, view.rows) for view in views]
    batches = batches_among(trial.study.batches, trial.study.order[samples])

    def deal(n_folds: int) -> Iterator[tuple[Indices, Indices]]:
        keys = [rng.random(len(samples)), *([] if batches is None else [batches]), *strata]
        turns = np.argsort(np.lexsort(keys)) % n_folds
        if batches is not None:  # small ones, such as a patient's samples, stay whole
            is_small = np.bincount(batches)[batches] < _LEAST_BATCH
            turns[is_small] = rng.permutation(batches.max() + 1)[batches[is_small]] % n_folds
        for fold in range(n_folds):
            yield rng.permutation(samples[turns != fold]), rng.permutation(samples[turns == fold])

    for _ in range(min(_MOST_HALVINGS, -(-_HELD_OUT // n))):
        for half, other in deal(2):
            yield half, other if n >= _FEW_SAMPLES else other[:0], True
    if n < _FEW_SAMPLES:
        yield from ((*fold, False) for fold in deal(_MORE_FOLDS))


def _candidates(
    trial: Trial,
    reference: Reference,
    view: int,
    rows: Indices,
    selected: Sequence[Indices],
    rng: np.random.Generator,
) -> Iterator[tuple[int, Any, Indices]]:
    """Yield each selection's row of budgets, name and columns. The rivals see these rows alone."""
    allowed = np.flatnonzero(trial.is_allowed[view])
    described = trial.study.views[view], reference.views[view], reference.values[view]
    spreads = variances(*described, np.sort(rows))[allowed]
    merits = {"variance": spreads, "random": rng.random(len(allowed)) + (spreads > 0)}
    for size, columns in enumerate(selected):
        yield size, "selected", columns
        for name, merit in merits.items():
            yield size, name, np.sort(allowed[largest(merit, len(columns))])
    yield 0, "all", allowed
    for name, masks in trial.panels.items():
        if masks[view].any():
            yield 0, name, np.flatnonzero(masks[view])


class _Scorer:
    """One fold of one view. Its rows come shuffled, so that ties favour no group."""

    def __init__(
        self,
        reference: Reference,
        view: int,
        fitted: Indices,
        held_out: Indices,
        groups: Indices | None,
        n_threads: int,
    ) -> None:
        self._reference, self._view = reference, view
        self._groups, self._n_threads = groups, n_threads
        self._fitted, self._scored = fitted[:_SEARCHED], held_out[:_SCORED]
        points = reference.points[reference.views[view].rows]
        self._distances = TrueDistances(points[self._scored], points[self._fitted])
        if groups is not None:  # they add to the accuracy alone
            rest = held_out[_SCORED:]
            extras = (rest[groups[rest] == g][:_SCORED_OF_GROUP] for g in range(groups.max() + 1))
            self._scored = np.concatenate([self._scored, *extras])

    def score(self, columns: Indices, result: Result) -> None:
        values, groups = self._reference.values[self._view], self._groups
        is_wide = values.shape[0] * len(columns) > _VALUES_IF_DENSE
        if not is_wide:
            values = self._reference.columns(self._view, columns)
        elif len(columns) < values.shape[1]:
            values = values[:, columns]
        neighbors = nearest(values, self._scored, self._fitted, self._n_threads)
        result.n_features.append(len(columns))
        result.preserved.append(self._distances.preserved(neighbors))
        if groups is not None:
            voters = groups[self._fitted[neighbors]]
            result.votes.append(count_votes(groups[self._scored], voters, groups.max() + 1))


def nearest(X: Matrix, held_out: Indices, fitted: Indices, n_threads: int) -> Indices:
    """Return each held-out row's nearest fitted rows, as places among those, by centred cosine."""
    known, asked = X[fitted], X[held_out]
    mean = np.asarray(known.mean(axis=0), np.float32)
    offsets = known @ mean - mean @ mean / 2
    lengths = np.maximum((known * known).sum(axis=1) - 2 * offsets, 0)
    # As in a panel's kernel. Without it, one or two features would give only a sign or an angle.
    ridge = RIDGE * lengths.mean()
    scales = or_one(np.sqrt(lengths + ridge)).astype(np.float32)
    found = []
    shape = np.broadcast_to(0, (len(held_out), max(X.shape[1], len(fitted))))
    for rows in row_chunks(shape, 2**22):
        block = to_dense(asked[rows]) - mean
        products = (
            times_dense(known, block.T, n_threads).T if sparse.issparse(X) else block @ known.T
        )
        cosines = (products + (ridge - block @ mean)[:, None]) / scales
        found.append(np.argpartition(cosines, -N_NEIGHBORS, axis=1)[:, -N_NEIGHBORS:].copy())
    return np.concatenate(found)


class TrueDistances:
    """The distances from held-out samples to the fitted ones, in the whole data's components."""

    def __init__(self, held_out: Floats, fitted: Floats) -> None:
        squares = np.square(held_out).sum(axis=1)[:, None] + np.square(fitted).sum(axis=1)
        self._distances = np.sqrt(np.maximum(squares - 2 * held_out @ fitted.T, 0))
        best = np.partition(self._distances, N_NEIGHBORS - 1, axis=1)[:, :N_NEIGHBORS]
        self._chance, self._range = self._distances.mean(), self._distances.mean() - best.mean()

    def preserved(self, neighbors: Indices) -> float:
        """Place these neighbours' mean distance between that of all, 0, and of the nearest, 1."""
        found = np.take_along_axis(self._distances, neighbors[: len(self._distances)], 1).mean()
        return float(np.clip((self._chance - found) / self._range, 0, 1)) if self._range > 0 else 0


def count_votes(own: Indices, neighbors: Indices, n_groups: int) -> Floats:
    """Count how often a sample of each group, by row, has a neighbour of each. -1 is no group."""
    own = np.broadcast_to(own[:, None], neighbors.shape)
    pairs = (own * n_groups + neighbors)[(own >= 0) & (neighbors >= 0)]
    return np.bincount(pairs, minlength=n_groups**2).reshape(n_groups, n_groups).astype(float)
