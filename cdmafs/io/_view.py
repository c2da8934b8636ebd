"""Views that carry sample IDs, and how their rows are matched."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdmafs._input.containers import label_of
from cdmafs._input.views import check_values


@dataclass(frozen=True, eq=False)
class StoredView:
    """A matrix with samples in rows, and whatever its source says about them."""

    values: Any
    feature_names: list[str] | None = None
    sample_ids: list[str] | None = None
    # The rows before which the table had a line of bare separators.
    blank_rows: tuple[int, ...] = ()

    def feature_name(self, column: int) -> str:
        """Return the name of a column, or its index if it has none."""
        return (self.feature_names and self.feature_names[column]) or str(column)


def align_rows(views: dict[str, StoredView], impute: str | None = None) -> dict[str, Any]:
    """Return matrices whose rows correspond, with a row of NaN where a view lacks a sample."""
    ids = {name: view.sample_ids for name, view in views.items() if view.sample_ids is not None}
    if len(ids) < len(views):
        _check_positions(views, ids)
        return {name: view.values for name, view in views.items()}
    n_views_of = Counter(sample for samples in ids.values() for sample in set(samples))
    for name, samples in ids.items():
        repeated, count = Counter(samples).most_common(1)[0]
        if count > 1:
            raise ValueError(f"View {name!r} has the sample ID {repeated!r} {count} times.")
        if len(views) > 1 and all(n_views_of[sample] == 1 for sample in samples):
            raise ValueError(
                f"View {name!r} shares no sample ID with the other views; "
                f"its first is {samples[0]!r}."
            )
        # The estimator would report a bad value at its row in the new order.
        check_values(views[name].values, label_of(name), impute)
    # Sorted as the estimator sorts a pandas index, so that no file's order changes the result.
    order = sorted(n_views_of)
    if all(map(str.isdecimal, order)):
        order.sort(key=int)
    return {name: _take_rows(view.values, ids[name], order) for name, view in views.items()}


def _check_positions(views: dict[str, StoredView], ids: dict[str, list[str]]) -> None:
    """Refuse to match by position where there is a sign that the rows do not correspond."""
    unlabelled = next(name for name in views if name not in ids)
    reference = views[unlabelled]
    reason = f"View {unlabelled!r} has no sample IDs, so rows are matched by position, but"
    for name, view in views.items():
        if view.values.shape[0] != reference.values.shape[0]:
            raise ValueError(
                f"{reason} it has {reference.values.shape[0]} samples and {name!r} has "
                f"{view.values.shape[0]}. Add IDs, write NA for the values of a missing sample, "
                "or pass --features-in-rows if the samples are the columns."
            )
        blanks = view.blank_rows
        if len(blanks) == len(reference.blank_rows) and blanks != reference.blank_rows:
            raise ValueError(
                f"{reason} its blank rows are not where those of {name!r} are. "
                "Write NA in them if they are missing samples, or else remove them."
            )
    if len(set(map(tuple, ids.values()))) > 1:
        raise ValueError(f"{reason} {' and '.join(map(repr, ids))} list their IDs differently.")


def _take_rows(values: Any, ids: list[str], order: list[str]) -> Any:
    if ids == order:
        return values
    if len(ids) < len(order):
        blank = np.full((1, values.shape[1]), np.nan, np.result_type(values.dtype, np.float32))
        if sp.issparse(values):
            values = sp.vstack([values, sp.csr_array(blank)], format="csr")
        else:
            values = np.vstack([values, blank])
    row_of = {sample: row for row, sample in enumerate(ids)}
    return values[[row_of.get(sample, len(ids)) for sample in order]]
