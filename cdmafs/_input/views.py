"""From the caller's tables to checked views of numbered samples."""

from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.arrays import precision_of
from cdmafs._core.records import Study, View
from cdmafs._core.types import Indices, Matrix
from cdmafs._input.containers import Parts, label_of
from cdmafs._input.samples import match_samples
from cdmafs._input.values import check_values, count_missing


def read_views(parts: Parts, impute: str | None = None) -> Study:
    """Check every view's values, and number the samples."""
    samples = match_samples(parts)
    order = samples.canonical_order
    number = np.argsort(order)
    views = [
        _read_view(name, table, number[positions], impute)
        for name, table, positions in zip(parts.names, parts.tables, samples.positions, strict=True)
    ]
    return Study(views, samples.count, order, samples.ids)


def _read_view(name: Any, table: Any, samples: Indices, impute: str | None) -> View:
    values = check_values(table, label_of(name), impute)
    n_missing = count_missing(values)
    present = np.flatnonzero(n_missing < values.shape[1])
    if len(present) < 2:
        raise ValueError(
            f"{label_of(name)} has {len(present)} sample(s) that are not all NaN, but features "
            "are judged on pairs of samples. Add samples or leave the view out."
        )
    present = present[np.argsort(samples[present], kind="stable")]
    if not np.array_equal(present, np.arange(values.shape[0])):
        values = values[present]
    if n_missing[present].any():
        values = _fill_with_means(values)
    return View(name, values, samples[present])


def _fill_with_means(values: Matrix) -> Matrix:
    filled = values.astype(precision_of(values), copy=True)
    if sparse.issparse(filled):
        filled = filled.tocsc()
    for column in range(filled.shape[1]):
        if sparse.issparse(filled):
            stored = filled.data[filled.indptr[column] : filled.indptr[column + 1]]
        else:
            stored = filled[:, column]
        holes = np.isnan(stored)
        if holes.any():
            # Zeros are left out of the sum, so that dense and sparse storage give the same bits.
            known, n_known = stored[~holes & (stored != 0)], filled.shape[0] - holes.sum()
            is_constant = len(known) == n_known > 0 and known.min() == known.max()
            mean = (known.astype(np.float64) / max(n_known, 1)).sum()
            stored[holes] = known[0] if is_constant else mean
    if sparse.issparse(filled):
        filled = filled.tocsr()
        filled.eliminate_zeros()
    return filled
