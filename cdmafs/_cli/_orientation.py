"""Settle which way a table lies by the command's other files, where no flag does."""

import re
from collections.abc import Iterable, Sequence

from cdmafs._core.exceptions import warn
from cdmafs.io._table.orientation import FEATURE_CORNER, FEATURE_ID, lean_to_features
from cdmafs.io._view import StoredView

# A table this tall is far more often a genome by its samples than the reverse. Both are guesses.
_TALL_ROWS, _TALL_RATIO = 1000, 10


def by_other_files(
    view: StoredView, others: Sequence[StoredView], listed: Sequence[set[str]]
) -> bool | None:
    """Tell whether a table's features are in its rows, or None if the other files do not show it.

    `listed` holds the columns of the files about the samples that could be their IDs.
    """
    if not (view.sample_ids and view.feature_names):
        return None
    settled = (set(one.sample_ids or ()) for one in others if one.features_in_rows is not None)
    known = [*listed, *settled]
    if any(ids.intersection(view.sample_ids) for ids in known):
        return None if _is_among(view.feature_names, known) else bool(view.features_in_rows)
    if _is_among(view.feature_names, known):
        return not view.features_in_rows
    # Views share their samples, and not their features.
    shares_columns = _is_among(view.feature_names, (set(v.feature_names or ()) for v in others))
    return (_has_feature_corner(view) and shares_columns and not _is_matched(view, others)) or None


def is_tall(view: StoredView) -> bool:
    """Tell whether a table's shape bears out a corner cell such as `gene_id`."""
    n_rows, n_columns = view.shape
    return _has_feature_corner(view) and n_rows >= max(_TALL_ROWS, _TALL_RATIO * n_columns)


def is_turned_by_symbols(view: StoredView) -> bool:
    """Tell whether only gene symbols made features of a table's rows. They name knockouts too."""
    if view.format or not (view.features_in_rows and view.feature_names):
        return False
    has_other_signs = lean_to_features(view.corner, [], view.sample_ids or []) > 0
    return not (has_other_signs or re.match(FEATURE_ID, view.feature_names[0]))


def ask_for_orientation(views: dict[str, StoredView]) -> None:
    """Warn of each table with names on both axes, of which nothing says which are the samples."""
    for label, view in views.items():
        if view.features_in_rows is not None or not (view.sample_ids and view.feature_names):
            continue
        others = [other for other in views.values() if other is not view]
        # Tables of the same genes match by their rows too.
        may_be_genes = FEATURE_CORNER.match(view.corner) or _is_among(
            view.feature_names, (set(other.feature_names or ()) for other in others)
        )
        if may_be_genes or not _is_matched(view, others):
            warn(
                f"{label}: its rows, such as {view.sample_ids[0]!r}, are read as samples. If "
                "they are features, pass --features-in-rows; --rows samples confirms them."
            )


def _has_feature_corner(view: StoredView) -> bool:
    """Tell whether an unsettled table has a corner such as `gene`, and no names against it."""
    if view.features_in_rows is not None or not FEATURE_CORNER.match(view.corner):
        return False
    return lean_to_features(view.corner, view.sample_ids or [], view.feature_names or []) > 0


def _is_among(names: list[str], known: Iterable[set[str]]) -> bool:
    """Tell whether some set has most of the names, or is mostly made of them."""
    words = {name for name in names if not name.isdecimal()}  # numbers match by chance
    return any(2 * len(ids & words) > min(len(ids), len(names)) for ids in known)


def _is_matched(view: StoredView, others: Sequence[StoredView]) -> bool:
    return not set(view.sample_ids or ()).isdisjoint(
        sample for other in others for sample in other.sample_ids or ()
    )
