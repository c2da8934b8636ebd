"""Say what was read, and how the samples matched."""

from collections.abc import Iterator, Sequence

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
