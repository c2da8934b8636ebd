"""One view, as a file holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from cdmafs._input.matrices import LabelledMatrix
from cdmafs.io._guards import FileError

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class StoredView(LabelledMatrix):
    """A labelled matrix, with the places of its file's blank rows, which may be missing samples."""

    # The rows before which the table had a line of bare separators.
    blank_rows: tuple[int, ...] = ()

    def feature_name(self, column: int) -> str:
        """Return the name of a column, or its index if it has none."""
        return (self.feature_names and self.feature_names[column]) or str(column)


def choose_views(
    found: Mapping[str, Item], names: Sequence[str] | None, kind: str
) -> dict[str, Item]:
    """Return the named parts of a file, or all of them."""
    if unknown := [name for name in names or () if name not in found]:
        raise FileError(f"no {kind} is called {unknown[0]!r}, only {list(found)}.")
    return {name: found[name] for name in names or found}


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
