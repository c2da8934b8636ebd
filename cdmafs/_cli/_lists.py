"""Read the small files that list features, or that annotate the samples."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cdmafs._cli._output import as_text
from cdmafs._core.exceptions import warn
from cdmafs._input.feature_lists import suggest
from cdmafs._input.samples import Samples, are_row_numbers
from cdmafs.io._guards import FileError, reading
from cdmafs.io._table.layout import ID_NAME
from cdmafs.io._table.numbers import (
    find_decimal_mark,
    is_text,
    looks_numeric,
    parse_number,
)
from cdmafs.io._table.text import Row, read_text, split_lines
from cdmafs.io._view import StoredView

_HEADINGS = ("feature", "features", "gene", "genes", "name", "x", "0")
# How R, pandas and spreadsheets write a gap. "None", "null" and "Na" can name a group.
_NO_GROUP = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"})


def read_features(
    path: Path, views: Mapping[str, StoredView], encoding: str | None, flag: str, *, is_strict: bool
) -> list[list[int]]:
    """Return each view's listed columns.

    A line is a feature, which counts in every view that has it, or a view and a feature. The
    command's own output is such a file. Unless `is_strict`, a feature may be in no view.
    """
    columns = {name: _columns_by_name(view) for name, view in views.items()}
    view_of = {spelling: name for name in views for spelling in (name, as_text(name))}
    listed: dict[str, list[int]] = {name: [] for name in views}
    absent = []
    with reading(path, "a list of features"):
        rows, delimiter = _rows(path, encoding, "\t;,")
        if rows and _starts_with_row_numbers(rows) and rows[-1].cells[0] not in view_of:
            rows = [Row(line, cells[1:]) for line, cells in rows if any(cells[1:])]
        for row in rows:
            whole, (first, *rest) = delimiter.join(row.cells), row.cells
            is_pair = any(rest) and not any(whole in known for known in columns.values())
            feature = rest[0] if is_pair else whole if any(rest) else first
            may_be_header = row is rows[0] and feature.lower() in _HEADINGS
            if is_pair and first not in view_of:
                if may_be_header:
                    continue
                raise FileError(
                    f"line {row.line}: no view is called {first!r}; the views are {list(views)}. "
                    "Write one feature on a line, or one of those views and a feature."
                )
            searched = [view_of[first]] if is_pair else list(views)
            found = [name for name in searched if feature in columns[name]]
            if not found and not may_be_header:
                if is_strict:
                    known = (one for name in searched for one in columns[name])
                    raise FileError(
                        f"line {row.line}: there is no feature {feature!r}. "
                        + suggest(feature, known)
                        + " To pass over such names, add --no-strict-exclude." * (flag == "exclude")
                    )
                absent.append(feature)
            for name in found:
                listed[name] += columns[name][feature]
    if absent:
        warn(
            f"{path}: {len(absent):,} name(s), such as {absent[0]!r}, are not in the data. The "
            f"rest exclude {sum(len(set(own)) for own in listed.values()):,} feature(s)."
        )
    return list(listed.values())


def read_id_columns(path: Path, encoding: str | None) -> list[set[str]]:
    """Return each column of a table about the samples, or an empty set if it cannot be IDs."""
    if not path.is_file():  # a pipe can be read only once
        return [set()]
    with reading(path, "a table about the samples"):
        rows = [row.cells for row in _rows(path, encoding, "\t;,")[0]]
    if all(len(cells) == 1 for cells in rows):
        rows = [cells[0].split() for cells in rows]
    columns = zip(*rows[1:], strict=False)
    return [set(cells) if len(set(cells)) == len(cells) else set() for cells in columns]


def read_groups(path: Path, kind: str, samples: Samples, encoding: str | None) -> Any:
    """Return each sample's "batch" or "label": by ID, or in order if either side has no IDs."""
    with reading(path, f"a table with each sample's {kind}"):
        known = set(() if samples.ids is None else samples.ids)
        rows, _ = _sample_rows(path, known, encoding)
        id_column, column = _find_columns(rows, known, kind)
        if rows[0].cells[column].lower() == kind or (
            id_column is None and len(rows) == samples.count + 1
        ):
            rows = rows[1:]
        labels = [None if row.cells[column] in _NO_GROUP else row.cells[column] for row in rows]
        return labels if id_column is None else _by_id(rows, id_column, labels, kind)


def read_covariates(path: Path, samples: Samples, encoding: str | None) -> dict[str, Any]:
    """Return a table's columns by name. One that holds only numbers is a score."""
    with reading(path, "a table of the samples' covariates"):
        known = set(() if samples.ids is None else samples.ids)
        (header, *rows), delimiter = _sample_rows(path, known, encoding)
        names, columns = header.cells, list(range(len(header.cells)))
        ids = _best_match([header, *rows], columns, known) if known else None
        if ids is not None and known.isdisjoint(row.cells[ids] for row in rows):
            raise FileError("no column holds the samples' IDs.")
        if ids is not None and names[ids] in known - {row.cells[ids] for row in rows}:
            raise FileError("the first line must name the columns.")
        if any(not names[j] and any(row.cells[j] for row in rows) for j in columns[1:] if j != ids):
            raise FileError(f"line {header.line} must name every column.")
        covariates: dict[str, Any] = {}
        for j, name in enumerate(names):
            if j == ids or _is_index([header, *rows], j) or (not j and ID_NAME.fullmatch(name)):
                continue
            if name in covariates:
                raise FileError(f"two columns are called {name!r}.")
            values = _numbers_or_text([(row.line, row.cells[j]) for row in rows], delimiter)
            given = [value for value in values if isinstance(value, str)]
            if len(set(given)) == len(given) > 0:
                warn(f"{path}: column {name!r} is text that never repeats, and is left out.")
                continue
            covariates[name] = values if ids is None else _by_id(rows, ids, values, name)
        if not covariates:
            raise FileError("there is no column beside the samples' IDs and names.")
        return covariates


def _numbers_or_text(cells: list[tuple[int, str]], delimiter: str) -> list[Any]:
    n_numbers = sum(looks_numeric(cell) for _, cell in cells)
    if not n_numbers or sum(is_text(cell) for _, cell in cells) > n_numbers:
        return [None if cell in _NO_GROUP else cell for _, cell in cells]
    decimal = find_decimal_mark([(line, [cell]) for line, cell in cells], delimiter)
    numbers = [parse_number(cell, decimal) for _, cell in cells]
    if None in numbers:
        line, cell = cells[numbers.index(None)]
        raise FileError(f"line {line} has {cell!r} in a column of numbers.")
    return numbers


def _by_id(rows: list[Row], id_column: int, values: list[Any], kind: str) -> dict[str, Any]:
    by_id: dict[str, Any] = {}
    for row, value in zip(rows, values, strict=True):
        if repr(by_id.setdefault(row.cells[id_column], value)) != repr(value):
            raise FileError(f"line {row.line} gives {row.cells[id_column]!r} a second {kind}.")
    return by_id


def _sample_rows(path: Path, ids: set[str], encoding: str | None) -> tuple[list[Row], str]:
    """Return the rows of a table about the samples, all of one width, and its delimiter."""
    rows, delimiter = _rows(path, encoding, "\t;,")
    if rows and all(len(row.cells) == 1 for row in rows) and rows[-1].cells[0].split()[0] in ids:
        rows, delimiter = _rows(path, encoding, " ")
    if not rows:
        raise FileError("the file is empty.")
    width = len(rows[-1].cells)
    for row in rows[1:]:
        if len(row.cells) != width:
            raise FileError(f"line {row.line} has {len(row.cells)} field(s), not {width}.")
    # R writes no name above the row names.
    rows[0] = Row(rows[0].line, ([""] * width + rows[0].cells)[-width:])
    return rows, delimiter


def _find_columns(rows: list[Row], ids: set[str], kind: str) -> tuple[int | None, int]:
    """Return the column that holds most of these IDs, if any, and the column of the groups."""
    header = [cell.lower() for cell in rows[0].cells]
    others = [j for j, name in enumerate(header) if name != kind]
    id_column = None
    if ids and len(header) > 1 and others:
        id_column = _best_match(rows, others, ids)
    if kind in header:
        return id_column, header.index(kind)
    left = [j for j in others if j != id_column]
    left = [j for j in left if any(row.cells[j] for row in rows)] or left
    if len(left) > 1 and left[0] == 0 and (not ids or _starts_with_row_numbers(rows)):
        left = left[1:]
    if len(left) > 1:
        raise FileError(f"give the columns ID and {kind}, or call one of the columns {kind!r}.")
    return id_column, left[0]


def _best_match(rows: list[Row], columns: list[int], ids: set[str]) -> int:
    """Return the column of IDs. Row numbers can match IDs by chance, so named columns win."""
    names, cells = rows[0].cells, {j: {row.cells[j] for row in rows} for j in columns}
    named = [j for j in columns if not _is_index(rows, j)]
    if any(
        ID_NAME.fullmatch(names[j]) and len(cells[j]) == len(rows) and ids & cells[j] for j in named
    ):
        columns = named
    return max(columns, key=lambda j: (len(ids & cells[j]), j in named))


def _is_index(rows: list[Row], column: int) -> bool:
    """Tell whether a column has no name, or holds row numbers."""
    name, *cells = (row.cells[column] for row in rows)
    return not name or are_row_numbers(cells, name)


def _starts_with_row_numbers(rows: list[Row]) -> bool:
    # Tables that were stacked repeat their row numbers.
    body = [row.cells for row in rows[1:] or rows]
    return min(map(len, body)) > 1 and are_row_numbers({cells[0] for cells in body}, "")


def _rows(path: Path, encoding: str | None, delimiters: str) -> tuple[list[Row], str]:
    text = io.StringIO(read_text(path, encoding), newline=None)
    lines = ["" if line.startswith(("# ", "sep=")) else line for line in text]
    delimiter = max(delimiters, key=lambda mark: sum(mark in line for line in lines))
    return [row for row in split_lines(lines, delimiter) if any(row.cells)], delimiter


def _columns_by_name(view: StoredView) -> dict[str, list[int]]:
    columns: dict[str, list[int]] = {}
    for column in range(view.shape[1]):
        name = view.feature_name(column)
        for spelling in {name, as_text(name)}:
            columns.setdefault(spelling, []).append(column)
    return columns
