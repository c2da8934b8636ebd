"""Read what a fit is to discount: the samples' batches, and their continuous covariates."""

from collections.abc import Mapping
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from cdmafs._core.types import Floats, Indices
from cdmafs._input.containers import Parts
from cdmafs._input.labels import combine, in_sample_order, refuse_scores
from cdmafs._input.matrices import is_polars
from cdmafs._input.samples import Samples, match_samples

# Numbered groups are crossed with other categories only while a batch keeps this many samples.
_LEAST_MEAN_BATCH = 5


def read_nuisance(samples: Samples, batches: Any, covariates: Any) -> tuple[Any, Floats | None]:
    """Return each sample's batch and standardised scores, in the caller's order of the samples.

    Each combination of `batches` and the categories among the covariates is a batch.
    """
    if batches is None and covariates is None:
        return None, None
    groups: Indices = np.zeros(samples.count, np.intp)
    scores = []
    if batches is not None:
        columns = _complete(batches, samples, "batches")
        refuse_scores(columns, "batches", "It belongs in covariates, which regresses it out.")
        groups = _cross(groups, combine(columns))
        if groups.max() + 1 == samples.count:
            raise ValueError(
                "batches gives every sample a batch of its own, so nothing is left to compare. "
                "Pass the labels of the batches, not the samples' IDs."
            )
    named = [] if covariates is None else _read_covariates(covariates, samples)
    for label, column in sorted(named, key=lambda pair: _is_numeric(pair[1])):
        if (n_levels := column.nunique()) == 1:
            raise ValueError(f"{label} is constant, so it cannot be discounted. Leave it out.")
        most = max(n_levels, samples.count / _LEAST_MEAN_BATCH)
        if not _is_numeric(column):
            _check_categories(column, label)
            groups = _cross(groups, column)
        elif not np.isfinite(values := column.to_numpy(np.float64)).all():
            raise ValueError(f"{label} has an infinity. Replace it with a finite number.")
        elif _numbers_groups(values) and (crossed := _cross(groups, values)).max() < most:
            groups = crossed
        else:
            values = values / np.abs(values).max()
            scores.append((values - values.mean()) / values.std())
    if (scores or groups.any()) and len(scores) + groups.max() + 1 >= samples.count:
        raise ValueError(
            f"The covariates and batches account for all differences between {samples.count} "
            "samples, so nothing is left to compare. Declare fewer."
        )
    # The numbers follow our own order of the samples, and not the caller's.
    groups[samples.canonical_order] = pd.factorize(groups[samples.canonical_order])[0]
    has_batches = batches is not None or groups.any()
    return groups if has_batches else None, np.column_stack(scores) if scores else None


def recall_nuisance(
    batches: Indices | None, scores: Floats | None, ids: np.ndarray | None, parts: Parts
) -> tuple[Any, Floats | None]:
    """Return a fit's batches and scores for the samples of `parts`, which it must have seen."""
    if (known := scores if batches is None else batches) is None:
        return None, None
    samples, places = match_samples(parts), np.arange(len(known))
    if ids is not None and samples.ids is not None and not np.array_equal(ids, samples.ids):
        places = pd.Index(ids).get_indexer(samples.ids) if pd.Index(ids).is_unique else places[:0]
    if len(places) != samples.count or (places < 0).any():
        name = "batches" if scores is None else "covariates"
        raise ValueError(
            f"The fit had {name}, and these are other samples. Pass theirs as {name}=."
        )
    if scores is not None:  # a score may be constant among some of the samples
        scores = scores[places][:, np.ptp(scores[places], axis=0) > 0]
    return None if batches is None else pd.Categorical(batches[places]), scores


def is_continuous(column: Any, values: list[Any]) -> bool:
    """Tell whether a covariate with these values is a score, and not a set of categories."""
    series = column if isinstance(column, pd.Series) else pd.Series(values)
    return _is_numeric(series) and not _numbers_groups(np.array(values, np.float64))


def _read_covariates(covariates: Any, samples: Samples) -> list[tuple[str, pd.Series]]:
    """Return each covariate's name for messages, and its values."""
    if is_polars(covariates):
        covariates = {column.name: column.to_numpy() for column in covariates.get_columns()}
    if isinstance(covariates, Mapping) and not all(map(is_scalar, covariates.values())):
        labels = {f"The covariate {name!r}": column for name, column in covariates.items()}
        return [(name, _complete(one, samples, name).iloc[:, 0]) for name, one in labels.items()]
    columns = _complete(covariates, samples, "covariates")
    return [(f"The covariate {name!r}", column) for name, column in columns.items()]


def _complete(given: Any, samples: Samples, name: str) -> pd.DataFrame:
    columns = in_sample_order(given, samples.ids, name, samples.count)
    for row, column in np.argwhere(columns.isna())[:1].tolist():
        sample = row if samples.ids is None else samples.ids[row]
        where = f" in the column {columns.columns[column]!r}" * (columns.shape[1] > 1)
        raise ValueError(
            f"{name} has no value for sample {sample!r}{where}. Give every sample one."
        )
    return columns


def _is_numeric(column: pd.Series) -> bool:
    kinds = {str} if column.dtype == "category" else set(map(type, column))
    return all(issubclass(kind, Real) and kind is not bool for kind in kinds)


def _numbers_groups(values: Floats) -> bool:
    """Tell whole numbers that name groups, such as donors, from those of a score.

    They have few levels, or they count up from 0, 1, 101 or the like and each repeats. With two
    levels, a line fits as well as groups do.
    """
    levels, sizes = np.unique(values, return_counts=True)
    counts_up = levels[0] % 100 <= 1 and np.ptp(levels) < len(levels) and sizes.min() > 1
    is_whole = len(levels) > 2 and not (levels % 1).any()
    return bool(is_whole and (len(levels) ** 2 <= len(values) or counts_up))


def _check_categories(column: pd.Series, label: str) -> None:
    if isinstance(column.iloc[0], date) and column.dtype != "category":
        raise ValueError(
            f"{label} holds dates. Make them numbers for a trend, or categorical for batches."
        )
    refuse_scores(column.to_frame(), label, "Convert these numbers as text to numbers.")
    if column.is_unique:
        raise ValueError(
            f"{label} is not numeric, and differs for every sample. If it holds the sample IDs, "
            "make it the index."
        )


def _cross(groups: Indices, labels: Any) -> Indices:
    """Give a number to each combination of a group and a label."""
    return pd.factorize(groups * len(groups) + pd.factorize(labels)[0])[0]
