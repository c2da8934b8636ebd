"""From the caller's tables to checked views of numbered samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._input.containers import Parts, label_of
from cdmafs._input.matrices import (
    as_numbers,
    column_names,
    count_per_row,
    first_column,
    is_pandas,
    precision_of,
)
from cdmafs._input.samples import match_samples
from cdmafs._typing import Indices, Matrix


@dataclass(frozen=True)
class View:
    """One view, without the samples that it lacks."""

    name: Any
    values: Matrix  # finite and of any real dtype; may be the caller's memory, so never written
    rows: Indices  # the sample that each row of `values` describes, ascending


@dataclass(frozen=True)
class Dataset:
    """Views of the samples 0 to `n_samples` - 1."""

    views: list[View]
    n_samples: int
    order: Indices  # sample i is the caller's sample order[i]
    sample_ids: Any  # in the caller's order, or None


def read_views(parts: Parts, impute: str | None = None) -> Dataset:
    """Check every view's values, and number the samples."""
    samples = match_samples(parts)
    order = samples.canonical_order()
    number = np.argsort(order)
    views = [
        _read_view(name, table, number[positions], impute)
        for name, table, positions in zip(parts.names, parts.tables, samples.positions, strict=True)
    ]
    return Dataset(views, samples.count, order, samples.ids)


def check_values(table: Any, label: str, impute: str | None) -> tuple[Matrix, Indices]:
    """Return a table's values and each row's count of NaN; refuse what a fit cannot use."""
    values = as_numbers(table, label)
    infinite = np.flatnonzero(count_per_row(values, np.isinf))
    if infinite.size:
        raise ValueError(
            f"{label} has an infinity at {_place(table, values, infinite[0], np.isinf)}. "
            "Replace it with a finite number."
        )
    n_missing = count_per_row(values, np.isnan)
    holed = np.flatnonzero((n_missing > 0) & (n_missing < values.shape[1]))
    if holed.size and impute is None:
        raise ValueError(
            f"{label} has NaN at {_place(table, values, holed[0], np.isnan)} "
            f'({n_missing[holed].sum()} in all). Set impute="mean" to use column means instead. '
            "Only a row that is all NaN counts as a missing sample."
        )
    return values, n_missing


def _read_view(name: Any, table: Any, samples: Indices, impute: str | None) -> View:
    values, n_missing = check_values(table, label_of(name), impute)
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


def _place(table: Any, values: Matrix, row: int, test: np.ufunc) -> str:
    column = first_column(values, row, test)
    row_name = table.index[[row]].tolist()[0] if is_pandas(table) else int(row)
    names = column_names(table)
    return f"row {row_name!r}, column {column if names is None else names[column]!r}"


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
