"""Read what a fit is to discount: the samples' batches, and their continuous covariates."""

from collections.abc import Mapping
from datetime import date
from numbers import Real
from typing import Any

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._core.types import Floats, Indices
from cdmafs._input.containers import Parts
from cdmafs._input.labels import is_missing, is_score, labels_and_ids
from cdmafs._input.matrices import is_instance, is_pandas, is_polars, is_xarray
from cdmafs._input.samples import Samples, find_samples, match_samples


def read_nuisance(
    batches: Any, covariates: Any, samples: Samples
) -> tuple[Indices | None, Floats | None]:
    """Return each sample's batch and standardised scores, in the caller's order of the samples.

    Each combination of `batches` and the categories among the covariates is a batch.
    """
    categories = [] if batches is None else [read_batches(batches, samples).tolist()]
    scores = []
    for name, column in ({} if covariates is None else _columns(covariates)).items():
        label = "covariates" if name is None else f"The covariate {name!r}"
        values = in_sample_order(column, samples, label, "value")
        if len(set(values)) == 1:
            raise ValueError(f"{label} is constant, so it cannot be discounted. Leave it out.")
        if is_continuous(column, values):
            scores.append(_standardized(np.array(values, np.float64), label))
        elif isinstance(values[0], date) and not _is_categorical(column):
            raise ValueError(
                f"{label} holds dates. Make them numbers for a trend, or categorical for batches."
            )
        elif _is_text(column, values) and is_score(values):
            raise ValueError(
                f"{label} holds numbers as text. Convert them to numbers or categories."
            )
        elif len(set(values)) == len(values):
            raise ValueError(
                f"{label} is not numeric, and differs for every sample. If it holds the sample "
                "IDs, make it the index."
            )
        else:
            categories.append(values)
    numbers = number_batches(list(zip(*categories, strict=True)), samples) if categories else None
    if len(scores) + (0 if numbers is None else numbers.max()) + 1 >= samples.count:
        raise ValueError(
            f"The covariates and batches account for all differences between {samples.count} "
            "samples, so nothing is left to compare. Declare fewer."
        )
    return numbers, np.column_stack(scores) if scores else None


def recall_nuisance(
    batches: Indices | None, scores: Floats | None, ids: np.ndarray | None, parts: Parts
) -> tuple[Indices | None, Floats | None]:
    """Return a fit's batches and scores for the samples of `parts`, which it must have seen."""
    if (known := scores if batches is None else batches) is None:
        return None, None
    samples, places = match_samples(parts), np.arange(len(known))
    if ids is not None and samples.ids is not None and not np.array_equal(ids, samples.ids):
        place_of = dict(zip(ids.tolist(), places, strict=True))
        found = [place_of[sample] for sample in samples.ids.tolist() if sample in place_of]
        places = np.array(found if len(place_of) == len(ids) else [])
    if len(places) != samples.count:
        name = "batches" if scores is None else "covariates"
        raise ValueError(
            f"The fit had {name}, and these are other samples. Pass theirs as {name}=."
        )
    if scores is not None:  # a score may be constant among some of the samples
        scores = scores[places][:, np.ptp(scores[places], axis=0) > 0]
    return None if batches is None else batches[places], scores


def _columns(covariates: Any) -> dict[Any, Any]:
    """Return the covariates by name. A lone one without a name is under None."""
    if is_xarray(covariates) and covariates.ndim == 2 and covariates.dims[0] in covariates.coords:
        covariates = covariates.to_pandas()
    if np.ma.isMaskedArray(covariates):
        covariates = covariates.tolist()  # with None where it is masked
    if is_polars(covariates):
        return {
            column.name: column if column.dtype.is_numeric() else column.cast(str)
            for column in covariates.get_columns()
        }
    if is_pandas(covariates):
        if not covariates.columns.is_unique:
            raise ValueError("covariates has two columns of one name. Give each its own.")
        return dict(covariates.items())
    if isinstance(covariates, Mapping):
        is_by_id = all(value is None or np.isscalar(value) for value in covariates.values())
        return {None: covariates} if is_by_id else dict(covariates)
    if is_instance(covariates, "pandas", "Series"):
        return {covariates.name: covariates}
    table = np.asarray(covariates, dtype=object)
    if table.ndim not in (1, 2):
        raise ValueError(
            "covariates must hold a row for each sample, as a data frame does. To name columns "
            "of obs, use select_features(..., covariates=...)."
        )
    return {None: covariates} if table.ndim == 1 else dict(enumerate(table.T))


def is_continuous(column: Any, values: list[Any]) -> bool:
    """Tell whether a covariate with these values is a score, and not a set of categories."""
    if _is_categorical(column):
        return False
    return all(isinstance(value, Real) and not isinstance(value, bool) for value in values)


def _is_text(column: Any, values: list[Any]) -> bool:
    return not _is_categorical(column) and isinstance(values[0], str)


def _is_categorical(column: Any) -> bool:
    return str(getattr(column, "dtype", "")) == "category"


def _standardized(values: Floats, label: str) -> Floats:
    if np.isinf(values).any():
        raise ValueError(f"{label} has an infinity. Replace it with a finite number.")
    values = values / np.abs(values).max()
    return (values - values.mean()) / values.std()


def read_batches(batches: Any, samples: Samples) -> Indices:
    """Return a number for each sample's batch, in the caller's order of the samples."""
    labels = in_sample_order(batches, samples, "batches", "label")
    numbers = number_batches(labels, samples)
    advice = "A continuous score belongs in covariates, which regresses it out."
    if numbers.max() + 1 == samples.count:
        raise ValueError(
            "batches gives every sample a batch of its own, so nothing is left to compare. "
            f"Pass the labels of the batches, not the samples' IDs. {advice}"
        )
    columns = zip(*labels, strict=True) if isinstance(labels[0], tuple) else [labels]
    if any(map(is_score, columns)):
        warn(
            f"batches holds numbers that make {numbers.max() + 1:,} batches of {samples.count:,} "
            f"samples, and only differences within a batch will count. {advice}"
        )
    return numbers


def in_sample_order(given: Any, samples: Samples, label: str, noun: str) -> list[Any]:
    """Return an entry for each sample, matched by ID if both sides have IDs. All must exist."""
    entries, ids = labels_and_ids(given, label)
    if ids is not None and samples.ids is not None:
        entries = [entries[place] for place in find_samples(samples.ids, ids, label)]
    elif isinstance(given, Mapping):
        raise ValueError(f"{label} is given by sample ID, but the views have none. Pass an array.")
    if len(entries) != samples.count:
        raise ValueError(
            f"{label} has {len(entries):,} {noun}s, but there are {samples.count:,} samples. Give "
            "one for each sample, or a pandas Series that is indexed by sample ID."
        )
    for sample, entry in enumerate(entries):
        if is_missing(entry):
            name = sample if samples.ids is None else samples.ids[sample]
            raise ValueError(f"{label} has no {noun} for sample {name!r}. Give every sample one.")
    return entries


def number_batches(labels: list[Any], samples: Samples) -> Indices:
    """Return numbers that follow our own order of the samples, and not the caller's."""
    number_of: dict[Any, int] = {}
    numbers = np.empty(samples.count, np.intp)
    for sample in samples.canonical_order.tolist():
        numbers[sample] = number_of.setdefault(labels[sample], len(number_of))
    return numbers
