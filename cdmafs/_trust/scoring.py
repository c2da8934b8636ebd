"""Hold samples out, find their neighbours among the others by some features, and judge those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.metrics import euclidean_distances

from cdmafs._compute.products import times_dense
from cdmafs._core.arrays import batches_among, or_one, renumbered, row_chunks, stack, to_dense
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._prepare.rows import find_replicates
from cdmafs._select.search import RIDGE
from cdmafs._trust.reference import Reference

# Half of fewer samples than this says little of what all would select, so four fifths are fitted.
_FEW_SAMPLES, _MORE_FOLDS = 100, 5
# Halvings are repeated, up to a limit, until they have held out this many samples.
_HELD_OUT, _MOST_HALVINGS = 2000, 4
_LEAST_BATCH = 4  # samples, for a batch to be split between folds
N_NEIGHBORS = 5
TOGETHER = -1  # in place of a view's position
# In a fold, about so many samples are drawn for `preserved`, and they search among so many.
_DRAWN, _SEARCHED = 400, 4000
# Together, a view counts by the root of its features, up to about as many as it has components.
_MOST_DIMENSIONS = 50
# Held-out samples that vote in a fold: with labels, and for clusters, on which less depends.
_VOTERS, _VOTERS_OF_CLUSTERS, _LEAST_VOTERS_OF_GROUP = 1500, 300, 20


@dataclass(frozen=True)
class Fold:
    """The samples to fit and to score. Both are shuffled, so that ties favour no group."""

    fitted: Indices
    held_out: Indices  # empty for a half that only measures stability
    kind: Literal["half", "most", "batch"]


def make_folds(reference: Reference) -> Iterator[Fold]:
    """Yield pairs of halves, larger parts if the samples are few, and a fold of whole batches."""
    trial, rng = reference.trial, np.random.default_rng(0)
    views, samples = trial.study.views, trial.samples
    n = min(len(view.rows) for view in views)
    batches = batches_among(trial.study.batches, trial.study.order[samples])
    units = renumbered(find_replicates(reference.views, reference.points, trial.n_threads)[samples])
    if trial.labels is not None:  # one whose samples are all replicates could never be found again
        labels = renumbered(trial.labels[samples])
        is_alone = np.bincount(np.unique([labels, units], axis=1)[0]) == 1
        units = renumbered(np.where(is_alone[labels], -1 - samples, units))
    # Units with the same views and batch are dealt out evenly.
    strata = [np.isin(samples, view.rows) for view in views]
    if batches is not None:  # small ones, such as a patient's samples, stay whole
        is_small = np.bincount(batches)[batches] < _LEAST_BATCH
        units = renumbered(np.where(is_small, -1 - batches, units))
        strata.insert(0, np.where(is_small, -1, batches))
    firsts = np.unique(units, return_index=True)[1]

    def deal(n_folds: int) -> Iterator[tuple[Indices, Indices]]:
        keys = [rng.random(len(firsts)), *(stratum[firsts] for stratum in strata)]
        turns = np.argsort(np.lexsort(keys))[units] % n_folds
        for fold in range(n_folds):
            yield rng.permutation(samples[turns != fold]), rng.permutation(samples[turns == fold])

    for _ in range(min(_MOST_HALVINGS, -(-_HELD_OUT // n))):
        for half, other in deal(2):
            yield Fold(half, other if n >= _FEW_SAMPLES else other[:0], "half")
    if n < _FEW_SAMPLES:
        yield from (Fold(*parts, "most") for parts in deal(_MORE_FOLDS))
    if batches is not None:  # a third of them, so that one odd batch does not decide
        is_new = np.isin(batches, np.argsort(np.bincount(batches), kind="stable")[::-1][1::3])
        # No more are fitted than in the other folds, so that the scores can be compared.
        fitted = rng.permutation(samples[~np.isin(units, units[is_new])])
        most = len(samples) // 2 if n >= _FEW_SAMPLES else len(samples)
        yield Fold(fitted[:most], rng.permutation(samples[is_new]), "batch")


@dataclass(frozen=True)
class Score:
    """How well some features did in one fold."""

    n_features: int
    preserved: float
    votes: Floats  # how often a sample of each group, by row, has a neighbour of each


class Scorer:
    """Scores sets of features on one fold.

    `groups` has a number for each sample, or -1.
    """

    def __init__(self, reference: Reference, fold: Fold, groups: Indices, n_threads: int) -> None:
        n_voters = _VOTERS_OF_CLUSTERS if reference.trial.labels is None else _VOTERS
        n_voters = max(n_voters // max(groups.max() + 1, 1), _LEAST_VOTERS_OF_GROUP)
        self._reference, self._groups, self._n_threads = reference, groups, n_threads
        # Samples are drawn among those with the same views, so that a view with few gets its share.
        has_view = np.array([np.isin(range(len(groups)), view.rows) for view in reference.views])
        kinds, held_out = np.unique(has_view, axis=1, return_inverse=True)[1].ravel(), fold.held_out
        known = fold.fitted[_places_within(kinds[fold.fitted]) < _SEARCHED]
        says = reference.says[held_out]
        spacings = np.bincount(kinds[held_out], says)[kinds[held_out]] / _DRAWN
        is_drawn = np.random.default_rng(0).random(len(says)) * spacings < says
        is_voter = _places_within(groups[held_out], kinds[held_out]) < n_voters
        is_voter &= np.isin(groups[held_out], groups[known])  # as a new batch may hold a new group
        is_asked = is_drawn | is_voter
        asked, self._is_voter = held_out[is_asked], is_voter[is_asked]
        self._says = (np.maximum(says, spacings) * is_drawn)[is_asked]  # over the chance of a draw
        self._asked, self._known, self._n_groups = asked, known, groups.max() + 1

        self._distances = euclidean_distances(reference.points[asked], reference.points[known])
        self._has_view = [(own[asked], own[known]) for own in has_view]
        self._bounds: dict[tuple[int, ...], tuple[Floats, Floats]] = {}

    def score(self, selection: Sequence[Indices], *, is_assay: bool = True) -> dict[int, Score]:
        """Score each view's columns, if it has any, and those of several views together."""
        scores, total = {}, np.zeros_like(self._distances)
        views = [view for view, columns in enumerate(selection) if len(columns)]
        for view in views:
            found = self._cosines(view, selection[view], is_assay)
            if len(views) > 1:
                total += found * np.float32(min(len(selection[view]), _MOST_DIMENSIONS) ** 0.5)
            scores[view] = self._judge(found, (view,), len(selection[view]))
        if len(views) > 1:
            scores[TOGETHER] = self._judge(total, tuple(views), sum(map(len, selection)))
        return scores

    def _cosines(self, view: int, columns: Indices, is_assay: bool) -> Floats:
        """Return the asked samples' cosines with the known ones, or 0 if one lacks the view."""
        is_asked, is_known = self._has_view[view]
        if not (is_asked.any() and is_known.any()):
            return np.zeros_like(self._distances)
        samples = np.concatenate([self._asked[is_asked], self._known[is_known]])
        values = self._reference.as_measured(view, samples, columns, is_assay=is_assay)
        found = cosines(values, int(is_asked.sum()), self._n_threads)
        if found.shape != self._distances.shape:
            found, part = np.zeros_like(self._distances), found
            found[np.ix_(is_asked, is_known)] = part
        return found

    def _judge(self, similarities: Floats, views: tuple[int, ...], n_features: int) -> Score:
        sides = zip(*(self._has_view[view] for view in views), strict=True)
        is_asked, is_known = (np.any(side, axis=0) for side in sides)
        votes = np.zeros((self._n_groups, self._n_groups))
        if np.count_nonzero(is_known) <= N_NEIGHBORS:
            return Score(n_features, np.nan, votes)
        if views not in self._bounds:
            distances = self._distances.compress(is_known, axis=1)
            best = np.take_along_axis(distances, _highest(-distances), 1)
            self._bounds[views] = distances.mean(axis=1), best.mean(axis=1)
        similarities[:, ~is_known] = -np.inf
        neighbors, (chance, best) = _highest(similarities), self._bounds[views]
        found = np.take_along_axis(self._distances, neighbors, 1).mean(axis=1)
        gained, possible = (self._says * is_asked) @ np.transpose([chance - found, chance - best])
        preserved = np.clip(gained / or_one(possible), 0, 1) if is_asked.any() else np.nan

        own, others = self._groups[self._asked], self._groups[self._known[neighbors]]
        rows, places = np.nonzero((is_asked & self._is_voter & (own >= 0))[:, None] & (others >= 0))
        np.add.at(votes, (own[rows], others[rows, places]), 1)
        return Score(n_features, float(preserved), votes)


def cosines(X: Matrix, n_asked: int, n_threads: int) -> Floats:
    """Return the cosines of the first rows with the others, about the mean of the others."""
    known = X[n_asked:]
    mean = np.asarray(known.mean(axis=0), np.float32)
    lengths = np.maximum((X**2).sum(axis=1) - 2 * (X @ mean) + mean @ mean, 0)
    # As in a panel's kernel. Without it, one or two features would give only a sign or an angle.
    ridge = RIDGE * lengths[n_asked:].mean()
    scales, found = 1 / or_one(np.sqrt(lengths + ridge))[:, None], []
    if not sparse.issparse(X):
        points = np.column_stack([X - mean, np.full(len(X), np.sqrt(ridge))]) * scales
        return points[:n_asked] @ points[n_asked:].T
    # Only the asked rows are centred, so that the others stay sparse.
    for rows in row_chunks(np.broadcast_to(0, (n_asked, X.shape[1])), 2**23):
        block = (to_dense(X[rows]) - mean) * scales[rows]
        products = times_dense(known, block.T, n_threads)
        products += ridge * scales[rows, 0] - block @ mean
        found.append(np.multiply(products.T, scales[n_asked:, 0], order="C"))
    return stack(found, 0)


def _highest(values: Floats) -> Indices:
    """Return the places of each row's few highest values, which are overwritten."""
    places = np.empty((len(values), N_NEIGHBORS), np.intp)
    for found in places.T:  # a few vectorised passes take a tenth of a partition's time
        found[:] = values.argmax(axis=1)
        values[np.arange(len(values)), found] = -np.inf
    return places


def _places_within(*keys: Indices) -> Indices:
    """Count, for each entry, the earlier ones that have the same keys."""
    return pd.Series(keys[0]).groupby(list(keys)).cumcount().to_numpy()
