"""Say what was read, and how the samples matched."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from cdmafs._input.covariates import is_continuous
from cdmafs._input.labels import is_missing, labels_and_ids
from cdmafs._input.samples import Samples
from cdmafs.io._view import StoredView

_SHOWN_NAMES, _SHOWN_OMISSIONS = 3, 8


def summarize(
    samples: Samples, views: dict[str, StoredView], kinds: Sequence[str]
) -> Iterator[str]:
    """Yield a line on the samples, and a few on each view."""
    yield _matching(samples)
    for (name, view), kind in zip(views.items(), kinds, strict=True):
        layout = ", with features in rows" * bool(view.features_in_rows)
        origin = f", read as {view.format or 'a table'}{layout}" if view.format or layout else ""
        yield f"  View {name!r} holds {kind or 'values'}{origin}."
        for what, count, names in (
            ("samples", view.shape[0], view.sample_ids),
            ("features", view.shape[1], view.feature_names),
        ):
            shown = _first(list(map(repr, (names or [])[: _SHOWN_NAMES + 1])), _SHOWN_NAMES)
            yield f"    {count:,} {what}: {shown or 'without names'}"
        if view.omitted:
            yield f"    left out: {_first(view.omitted, _SHOWN_OMISSIONS)}"


def summarize_annotations(samples: Samples, annotations: dict[str, Any]) -> Iterator[str]:
    """Yield a line each on the labels, the batches and the covariates that the fit was given."""
    for key, title in ("graph", "Labels"), ("batches", "Batches"):
        if key in annotations:
            sizes = Counter(_of_samples(annotations[key], samples))
            groups = [f"{name!r} ({size:,})" for name, size in sizes.most_common()]
            without = samples.count - sizes.total()
            rest = f"; {without:,} sample(s) have none" * bool(without)
            yield f"  {title}, {len(sizes):,} in all: {_first(groups, _SHOWN_OMISSIONS)}{rest}"
    if covariates := annotations.get("covariates"):
        kinds = (f"{name!r} ({_kind(column, samples)})" for name, column in covariates.items())
        yield f"  Covariates: {', '.join(kinds)}"


def summarize_lists(names: Sequence[str], settings: dict[str, Any]) -> Iterator[str]:
    """Yield a line each on the included and the excluded features, which may be of any view."""
    for key, title in ("include", "Included"), ("exclude", "Excluded"):
        if settings[key] is not None:
            pairs = zip(names, settings[key], strict=True)
            counts = ", ".join(f"{len(set(own)):,} of {name!r}" for name, own in pairs)
            yield f"  {title} features: {counts}"


def _of_samples(column: Any, samples: Samples) -> list[Any]:
    """Return the entries that are given, less those about samples that no view has."""
    entries, ids = labels_and_ids(column)
    if ids is not None and samples.ids is not None:
        wanted = set(samples.ids.tolist())
        entries = [entry for entry, sample in zip(entries, ids, strict=True) if sample in wanted]
    return [entry for entry in entries if not is_missing(entry)]


def _kind(column: Any, samples: Samples) -> str:
    values = _of_samples(column, samples)
    return "a score" if is_continuous(column, values) else f"{len(set(values)):,} categories"


def _matching(samples: Samples) -> str:
    first, *others = samples.positions
    if not others:
        return f"read {samples.count:,} samples."
    if not samples.is_by_id:
        return f"matched {samples.count:,} samples by position."
    in_all = len(set(first.tolist()).intersection(*(own.tolist() for own in others)))
    return f"matched {in_all:,} samples by ID in every view, of {samples.count:,} in all."


def _first(items: Sequence[str], count: int) -> str:
    return ", ".join([*items[:count], *["..."] * (len(items) > count)])
