"""Helpers for samples that fall into numbered groups, such as batches. None is one group."""

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import or_one
from cdmafs._core.types import Floats, Indices, Matrix, Sparse


def membership(groups: Indices, n_groups: int, weights: Floats | None = None) -> Sparse:
    """Return the matrix that sums rows by group, in float32. A row of group -1 is left out."""
    rows = np.flatnonzero(groups >= 0)
    entries = np.ones(len(rows)) if weights is None else weights[rows]
    places = groups[rows].astype(np.int32), rows.astype(np.int32)
    return sparse.csr_array((entries.astype(np.float32), places), (n_groups, len(groups)))


def center_within(tall: Floats, groups: Indices | None) -> Floats:
    """Subtract from each row the mean of its group."""
    if groups is None:
        return tall - tall.mean(axis=0, dtype=np.float64).astype(tall.dtype)
    return tall - group_means(tall, groups).astype(tall.dtype)[groups]


def group_means(tall: Floats, groups: Indices) -> Floats:
    """Return each group's mean row, in float64."""
    sizes = np.bincount(groups)
    return membership(groups, len(sizes)).astype(np.float64) @ tall / or_one(sizes)[:, None]


def scatter_of_means(sums: Matrix, sizes: Indices) -> Floats:
    """Return the part of each column's sum of squares that its groups' means account for."""
    sums = sums.astype(np.float64)
    return (sums * sums).T @ (1 / or_one(sizes))


def renumbered(groups: Indices) -> Indices:
    """Return numbers from 0, without gaps, for the groups that occur."""
    return np.unique(groups, return_inverse=True)[1]


def batches_among(batches: Indices | None, rows: Indices) -> Indices | None:
    """Return these rows' batches, renumbered, or None if they are all of one."""
    own = None if batches is None else renumbered(batches[rows])
    return own if own is not None and own.any() else None
