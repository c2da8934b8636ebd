"""How far to trust each view, and what a view does where it cannot be trusted."""

from collections.abc import Sequence

import numpy as np

from cdmafs._core.arrays import weighted_sum, with_entries
from cdmafs._core.graphs import normalize_rows
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Mask, Sparse

# A view within this share of the best gets full weight: the rest says more about its width than
# about its quality.
_GOOD_ENOUGH = 0.5


def weigh_views(views: Sequence[Prepared]) -> Floats:
    """Weigh each view by the square of its strength. One without structure has no say.

    If no view has any, all count alike.
    """
    squares = np.square([view.structure.strength for view in views])
    if not squares.any():
        return np.ones(len(squares))
    return np.minimum(squares / (_GOOD_ENOUGH * squares.max()), 1)


def mean_walk(transitions: Sequence[Sparse], weights: Floats) -> Sparse:
    """Return the walk that takes each step in a view chosen by weight, among those it can."""
    return normalize_rows(weighted_sum(transitions, np.maximum(weights, 1e-6)))


def lean_on_consensus(
    transitions: Sequence[Sparse], weights: Floats, is_present: Sequence[Mask]
) -> list[Sparse]:
    """Let each view's walk follow the views' weighted mean, to the extent that it is distrusted.

    Cross diffusion passes every view's similarities through the others' walks, so a weight in the
    final mean alone would not keep a poor view from blurring a good one. A view has no trust at
    all on a sample that it lacks.
    """
    trusts = [weight * present for weight, present in zip(weights, is_present, strict=True)]
    if all((trust == 1).all() for trust in trusts):
        return list(transitions)
    consensus = weighted_sum(transitions, weights)
    totals = consensus.sum(axis=1)
    consensus = _scale_rows(consensus, 1 / np.where(totals > 0, totals, 1))
    return [
        _scale_rows(matrix, trust) + _scale_rows(consensus, 1 - trust)
        for matrix, trust in zip(transitions, trusts, strict=True)
    ]


def _scale_rows(matrix: Sparse, factors: Floats) -> Sparse:
    entries = matrix.data * np.repeat(factors.astype(matrix.dtype), np.diff(matrix.indptr))
    return with_entries(matrix, entries)
