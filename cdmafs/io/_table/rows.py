"""Parse the rows of a table, which come as text."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from cdmafs.io._guards import FileError
from cdmafs.io._table.formats import find, find_format
from cdmafs.io._table.layout import Layout, TableOptions, find_layout, layout_of
from cdmafs.io._table.numbers import find_decimal_mark, is_missing, parse_number
from cdmafs.io._table.text import Row
from cdmafs.io._table.view import make_view
from cdmafs.io._view import StoredView

# The layout is judged from the first rows, so that the rest never sit in memory as cells.
MIN_HEAD_ROWS = 30
MIN_HEAD_CELLS = 100_000
_NOT_REAL = ("REV__", "CON__")  # MaxQuant's names of flagged features, should the flags be cut off


def parse_rows(
    rows: Iterator[Row],
    delimiter: str,
    options: TableOptions,
    place: str,
    comments: Collection[int] = (),
) -> StoredView:
    """Read a table of numbers, with any names and IDs. Warnings start with `place`.

    The lines in `comments` may be titles or the header, but are never data.
    """
    head, n_cells = [], 0
    for row in rows:
        head.append(row)
        n_cells += len(row.cells)
        if len(head) >= MIN_HEAD_ROWS and n_cells >= MIN_HEAD_CELLS:
            break
    margin = min((j for row in head for j, cell in enumerate(row.cells) if cell), default=0)
    if margin:  # a table need not start in a spreadsheet's first column
        head, rows = [_cut(row, margin) for row in head], (_cut(row, margin) for row in rows)
    layout = _lay_out(head, options, margin, comments)
    head = [row for row in head if row.line >= layout.first_line]
    cells = [(row.line, _values(row, layout)) for row in head if any(row.cells)]
    decimal = options.decimal or find_decimal_mark(cells, delimiter)

    known, header = layout.format, layout.header or []
    flags, spare = find(known.flags, header), find(known.second_name, header)
    records: list[np.ndarray] = []
    lines, ids, blank_rows, seen, n_flagged = [], [], [], {""}, 0
    for row in chain(head, rows):
        padded = row.cells + [""] * layout.width
        name = str(padded[layout.id_column or 0])
        if not any(row.cells):
            blank_rows.append(len(records))
        elif (known.flags and name.startswith(_NOT_REAL)) or any(padded[j] == "+" for j in flags):
            n_flagged += 1
        else:
            records.append(_parse(row, layout, decimal))
            if spare and (name in seen or is_missing(name)):
                name = "|".join(filter(None, [name, padded[spare[0]]]))
            seen.add(name)
            lines.append(row.line)
            ids.append(name)
    shape = len(records), len(layout.value_columns)
    if not records or (known.shape not in (None, shape) and not options.sample_columns):
        declared = "{:,} x {:,}".format(*known.shape) if known.shape else "some"
        raise FileError(f"{known.name} must hold {declared} values, not {shape[0]} x {shape[1]}.")
    view = make_view(np.array(records), lines, ids, layout, options, place)
    counts = {"decoys and contaminants": n_flagged, "rows about the samples": known.n_metadata}
    omitted = (f"{what} ({count:,})" for what, count in counts.items() if count)
    gaps = () if view.features_in_rows else tuple(blank_rows)
    return replace(view, blank_rows=gaps, omitted=(*omitted, *view.omitted))


def _lay_out(
    head: list[Row], options: TableOptions, margin: int, comments: Collection[int]
) -> Layout:
    filled = [row for row in head if any(row.cells)]
    if False not in (options.header, options.id_column) and (found := find_format(filled)):
        return layout_of(found[0], filled[found[1] :], options, margin)
    layout = find_layout(filled, options, margin)
    top = next((row.line for row in head if row.line not in comments), layout.first_line)
    if skipped := {line for line in comments if line >= min(top, layout.first_line)}:
        layout = find_layout([row for row in filled if row.line not in skipped], options, margin)
        layout.notes.append(
            f"{len(skipped):,} line(s) that start with '#' are left out, from line {min(skipped)}."
        )
    return layout.with_samples(options.sample_columns)


def _cut(row: Row, margin: int) -> Row:
    if any(row.cells[:margin]):
        raise FileError(f"line {row.line} has a value in a column that is empty above it.")
    return Row(row.line, row.cells[margin:])


def _values(row: Row, layout: Layout) -> list[str]:
    """Return the cells that hold numbers. Separators at the end of a line may come and go."""
    needed = max(layout.value_columns[-1], layout.id_column or 0) + 1
    if len(row.cells) < needed or any(row.cells[layout.width :]):
        raise FileError(
            f"line {row.line} has {len(row.cells)} field(s), but the others have {layout.width}."
        )
    return [row.cells[j] for j in layout.value_columns]


def _parse(row: Row, layout: Layout, decimal: str) -> np.ndarray:
    cells = _values(row, layout)
    if decimal == ".":
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    numbers = [parse_number(cell, decimal) for cell in cells]
    if None in numbers:
        position = numbers.index(None)
        raise FileError(
            f"line {row.line}, {layout.describe(layout.value_columns[position])}: "
            f"{cells[position][:40]!r} is not a number."
        )
    return np.array(numbers)
