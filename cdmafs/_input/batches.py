"""Read the samples' batch labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cdmafs._core.extras import is_instance
from cdmafs._core.types import Indices
from cdmafs._input.containers import Parts
from cdmafs._input.frames import is_pandas
from cdmafs._input.matrices import is_xarray
from cdmafs._input.samples import Samples, find_samples, match_samples


def read_batches(batches: Any, samples: Samples) -> Indices:
    """Return a number for each sample's batch, in the caller's order of the samples."""
    labels, ids = labels_and_ids(batches)
    if ids is not None and samples.ids is not None:
        labels = [labels[place] for place in find_samples(samples.ids, ids, "batches")]
    elif isinstance(batches, Mapping):
        raise ValueError("batches is given by sample ID, but the views have none. Pass an array.")
    if len(labels) != samples.count:
        raise ValueError(
            f"batches has {len(labels):,} labels, but there are {samples.count:,} samples. Give "
            "one for each sample, or a pandas Series that is indexed by sample ID."
        )
    # Numbering them in our own order keeps the result independent of the caller's.
    number_of: dict[Any, int] = {}
    numbers = np.empty(samples.count, np.intp)
    for sample in samples.canonical_order.tolist():
        if is_missing(label := labels[sample]):
            name = sample if samples.ids is None else samples.ids[sample]
            raise ValueError(f"batches has no label for sample {name!r}. Give every sample one.")
        numbers[sample] = number_of.setdefault(label, len(number_of))
    if len(number_of) == samples.count:
        raise ValueError(
            "batches gives every sample a batch of its own, so nothing is left to compare. "
            "Pass the labels of the batches, not the samples' IDs."
        )
    return numbers


def recall_batches(numbers: Indices, ids: np.ndarray | None, parts: Parts) -> Any:
    """Return a fit's batches for the samples of `parts`, which must be among the fitted ones."""
    samples = match_samples(parts)
    if ids is not None and samples.ids is not None and not np.array_equal(ids, samples.ids):
        by_id = dict(zip(ids.tolist(), numbers, strict=True))
        if len(by_id) == len(ids) and all(sample in by_id for sample in samples.ids.tolist()):
            return [by_id[sample] for sample in samples.ids.tolist()]
    elif samples.count == len(numbers):
        return numbers
    raise ValueError("The fit had batches, and these are other samples. Pass theirs as batches=.")


def labels_and_ids(batches: Any) -> tuple[list[Any], Any]:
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
            f"batches must hold one label for each sample, not a {type(batches).__name__}. "
            "To name a column of obs, use select_features(..., batch_key=...)."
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
