"""One view, as a file holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from cdmafs._input.matrices import LabelledMatrix
from cdmafs.io._guards import FileError

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class StoredView(LabelledMatrix):
    """A labelled matrix, and how its file was read."""

    # The rows before which the table had a line of bare separators, which may be missing samples.
    blank_rows: tuple[int, ...] = ()
    features_in_rows: bool | None = False  # in the file; None if nothing in a table says
    corner: str = ""  # the heading of a table's row names
    format: str = ""
    omitted: tuple[str, ...] = ()
    is_numbered: bool = False  # whether its rows have pandas' default index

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
