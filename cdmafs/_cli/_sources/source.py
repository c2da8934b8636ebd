"""What every kind of input gives the command."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from cdmafs._core.types import Indices
from cdmafs.io._view import StoredView

# Saves the given columns of each of a source's views.
Writer: TypeAlias = Callable[[Path, list[Indices]], None]


@dataclass(frozen=True)
class Source:
    """One input: its views by their names in it, and how it is written with fewer features."""

    path: Path
    views: dict[str, StoredView]  # a lone view may be called "", and then takes the file's name
    writers: dict[str, Writer]  # by the ending of each output, such as ".csv"
    companions: tuple[Path, ...] = ()  # the files of a 10x input
    # For AnnData and MuData: returns a column of obs, by sample ID or in the order of the rows.
    read_column: Callable[[str, str], Any] | None = None
    impute: str | None = None
    notes: tuple[str, ...] = ()  # the warnings of its reading


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Add the file to an error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
