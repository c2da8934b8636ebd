"""Divide the samples into those to select from and those to hold out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cdmafs._core.groups import batches_among, renumbered
from cdmafs._core.types import Indices
from cdmafs._prepare.rows import find_replicates
from cdmafs._trust.reference import Reference
from cdmafs._trust.trial import Trial

# Half of fewer samples than this says little of what all would select, so four fifths are fitted.
_FEW_SAMPLES, _MORE_FOLDS = 100, 5
# Halvings are repeated, up to a limit, until they have held out this many samples.
_HELD_OUT, _MOST_HALVINGS = 2000, 4
_LEAST_BATCH = 4  # samples, for a batch to be split between folds


@dataclass(frozen=True)
class Fold:
    """The samples to fit and to score. Both are shuffled, so that ties favour no group."""

    fitted: Indices
    held_out: Indices  # empty for a half that only measures stability
    kind: Literal["half", "most", "batch"]


def make_folds(trial: Trial, reference: Reference) -> Iterator[Fold]:
    """Yield pairs of halves, larger parts if the samples are few, and a fold of whole batches."""
    views, samples, rng = trial.study.views, trial.samples, np.random.default_rng(0)
    n = min(len(view.rows) for view in views)
    batches = batches_among(trial.study.batches, trial.study.order[samples])
    units = _find_replicates(trial, reference)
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


def _find_replicates(trial: Trial, reference: Reference) -> Indices:
    """Return a number for each sample, which its replicates share."""
    units = find_replicates(reference.views, reference.points, trial.n_threads)[trial.samples]
    if trial.labels is None:
        return renumbered(units)
    # A label whose samples are all replicates of one could never be found again.
    labels = renumbered(trial.labels[trial.samples])
    is_alone = np.bincount(np.unique([labels, units], axis=1)[0]) == 1
    return renumbered(np.where(is_alone[labels], -1 - trial.samples, units))
