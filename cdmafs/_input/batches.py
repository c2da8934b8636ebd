"""Read the samples' batch labels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._core.extras import is_instance
from cdmafs._core.types import Indices
from cdmafs._input.frames import is_pandas
from cdmafs._input.matrices import is_xarray
from cdmafs._input.samples import Samples, find_samples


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


def is_score(labels: Sequence[Any]) -> bool:
    """Tell numbers with many levels, which are fractions or else often belong to one sample."""
    if len(sizes := Counter(labels)) ** 2 <= len(labels):
        return False
    try:
        has_fractions = any(float(label) % 1 for label in sizes)
    except (TypeError, ValueError):
        return False
    return has_fractions or list(sizes.values()).count(1) ** 2 > len(labels)


def labels_and_ids(batches: Any, name: str = "labels") -> tuple[list[Any], Any]:
    """Return the labels, and their sample IDs if they have any."""
    if isinstance(batches, Mapping):
        return list(batches.values()), list(batches)
    if is_pandas(batches):  # each combination of the columns is a batch
        return list(batches.itertuples(index=False, name=None)), batches.index
    if is_xarray(batches) and batches.ndim == 1 and batches.dims[0] in batches.coords:
        batches = batches.to_series()
    if is_instance(batches, "pandas", "Series"):
        return batches.tolist(), batches.index
    labels = np.asarray(batches, dtype=object)
    if labels.ndim not in (1, 2):
        raise ValueError(
            f"{name} must hold one label for each sample, not a {type(batches).__name__}. "
            "Pass the column of obs itself, not its name."
        )
    return labels.tolist() if labels.ndim == 1 else list(map(tuple, labels)), None


def is_missing(label: Any) -> bool:
    """Tell None, NaN and their like, or a combination of labels that holds one."""
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    # NaN and NaT are unequal to themselves, and comparing pandas.NA gives no boolean.
    return (
        label is None or not isinstance(is_same := label == label, bool | np.bool_) or not is_same
    )
