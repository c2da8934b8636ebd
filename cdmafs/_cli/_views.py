"""Turn the inputs into named views whose samples can be matched."""

from dataclasses import replace

from cdmafs._cli._sources import Source
from cdmafs.io._view import StoredView


def name_views(sources: dict[str, Source]) -> tuple[dict[str, StoredView], list[str]]:
    """Return the views by their names in the output, and their labels in messages."""
    views, labels = {}, []
    for short, source in sources.items():
        for own, view in source.views.items():
            if own and len(sources) == 1:
                name = label = own
            elif len(source.views) == 1:
                name, label = short, str(source.path)
            else:
                name, label = f"{short}:{own}", f"{source.path}:{own}"
            # A lone AnnData file is matched with nothing, and its cells often share names.
            is_lone = len(sources) == 1 and source.read_column is not None and not own
            has_repeats = is_lone and len(set(view.sample_ids or ())) < view.shape[0]
            views[name] = replace(view, sample_ids=None) if has_repeats else view
            labels.append(label)
    return _with_row_numbers(views), labels


def _with_row_numbers(views: dict[str, StoredView]) -> dict[str, StoredView]:
    """Take pandas' default index for IDs, where the other views' IDs are numbers of its rows."""
    ids = {sample for view in views.values() for sample in view.sample_ids or ()}
    for name, view in views.items():
        if ids and view.is_numbered and view.sample_ids is None:
            numbers = list(map(str, range(view.shape[0])))
            views[name] = replace(view, sample_ids=numbers) if ids.issubset(numbers) else view
    return views


def check_blank_rows(views: dict[str, StoredView]) -> None:
    """Refuse tables that are matched by position, if their blank rows are in different places."""
    unlabelled = next((name for name, view in views.items() if view.sample_ids is None), None)
    if unlabelled is None:
        return
    expected = views[unlabelled].blank_rows
    for name, view in views.items():
        if len(view.blank_rows) == len(expected) and view.blank_rows != expected:
            raise ValueError(
                f"View {unlabelled!r} has no sample IDs, so rows are matched by position, but its "
                f"blank rows are not where those of {name!r} are. Write NA in them if they are "
                "missing samples, or else remove them."
            )
