"""From the rows of a table, as text, to a view."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, compress
from operator import not_

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._input.values import first_unusable
from cdmafs.io._guards import FileError
from cdmafs.io._table.layout import Layout, TableOptions, find_layout
from cdmafs.io._table.numbers import find_decimal_mark, parse_number
from cdmafs.io._table.text import Row
from cdmafs.io._view import StoredView

# The layout is judged from the first rows, so that the rest never sit in memory as cells.
MIN_HEAD_ROWS = 30
MIN_HEAD_CELLS = 100_000
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average|median|sd|std|stdev", re.IGNORECASE)
_ANNOTATION = re.compile(r"chr|start|end|strand|width|(\w+_)?length", re.IGNORECASE)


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
    layout = find_layout(head, options, margin)
    top = next((row.line for row in head if row.line not in comments), layout.first_line)
    if skipped := {line for line in comments if line >= min(top, layout.first_line)}:
        head = [row for row in head if row.line not in skipped]
        layout = find_layout(head, options, margin)
        layout.notes.append(
            f"{len(skipped):,} line(s) that start with '# ' are left out, from line {min(skipped)}."
        )
    head = [row for row in head if row.line >= layout.first_line]
    cells = ((row.line, cell) for row in head if any(row.cells) for cell in _values(row, layout))
    decimal = options.decimal or find_decimal_mark(cells, delimiter)

    records: list[np.ndarray] = []
    lines, ids, blank_rows = [], [], []
    for row in chain(head, rows):
        if not any(row.cells):
            blank_rows.append(len(records))
            continue
        records.append(_parse(row, layout, decimal))
        lines.append(row.line)
        ids.append(str(row.cells[layout.id_column or 0]))
    return finish(np.array(records), lines, ids, layout, options, place, tuple(blank_rows))


def finish(
    values: np.ndarray,
    lines: list[int],
    ids: list[str],
    layout: Layout,
    options: TableOptions,
    place: str,
    blank_rows: tuple[int, ...] = (),
) -> StoredView:
    """Check a table's values and IDs, and put the samples in rows."""
    notes = list(layout.notes)
    if _ends_with_totals(values):
        notes.append(f"line {lines[-1]} holds the column totals, and is left out.")
        values, lines, ids = values[:-1], lines[:-1], ids[:-1]
    # Summaries and gene annotations lie where samples do, and would pass for samples.
    if options.features_in_rows and layout.header:
        names = [layout.header[j] for j in layout.value_columns]
        is_kept = [not (_SUMMARY.fullmatch(name) or _ANNOTATION.fullmatch(name)) for name in names]
        left_out = [layout.describe(j) for j in compress(layout.value_columns, map(not_, is_kept))]
        layout = replace(layout, value_columns=list(compress(layout.value_columns, is_kept)))
        values = values[:, is_kept] if left_out else values
    else:
        is_kept = [bool(options.features_in_rows) or not _SUMMARY.fullmatch(name) for name in ids]
        left_out = [
            f"line {n} ({name!r})" for n, name, k in zip(lines, ids, is_kept, strict=True) if not k
        ]
        values = values[is_kept] if left_out else values
        lines, ids = list(compress(lines, is_kept)), list(compress(ids, is_kept))
    notes += [f"{part} is no sample by its name, and is left out." for part in left_out]
    _check_values(values, lines, layout, options)

    row_names = None if layout.id_column is None else ids
    column_names = layout.header and [str(layout.header[j]) for j in layout.value_columns]
    if options.features_in_rows:
        places = [f"column {layout.margin + j + 1}" for j in layout.value_columns]
        _check_ids(column_names, places, "--no-header")
        view = StoredView(values.T, row_names, column_names)
    else:
        _check_ids(row_names, [f"line {line}" for line in lines], "--no-id-column")
        view = StoredView(values, column_names, row_names, blank_rows)
    for note in notes:
        warn(f"{place}: {note}")
    return view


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


def _ends_with_totals(values: np.ndarray) -> bool:
    given = np.isfinite(values[-1])
    if len(values) < 5 or np.count_nonzero(values[-1, given]) < 2:
        return False
    with np.errstate(all="ignore"):
        sums = np.nansum(values[:-1, given], axis=0)
        # The tolerance allows for a spreadsheet that rounds what it shows.
        return math.isclose(0, abs(sums - values[-1, given]).sum(), abs_tol=1e-3 * abs(sums).sum())


def _check_values(
    values: np.ndarray, lines: list[int], layout: Layout, options: TableOptions
) -> None:
    """Report infinities and gaps here, where their place in the file is still known."""
    by_sample = values.T if options.features_in_rows else values
    place = first_unusable(by_sample, allow_missing_samples=True, allow_gaps=bool(options.impute))
    if place:
        i, j = place[::-1] if options.features_in_rows else place
        fault = "infinite. Replace it with a finite number."
        if np.isnan(values[i, j]):
            fault = "missing. Fill gaps with --impute mean, or --impute min if too low to detect."
        column = layout.describe(layout.value_columns[j])
        raise FileError(f"line {lines[i]}, {column}: the value is {fault}")


def _check_ids(ids: list[str] | None, places: list[str], flag: str) -> None:
    seen: dict[str, str] = {}
    for name, place in zip(ids or [], places, strict=False):
        if not name:
            raise FileError(f"{place} has no sample ID.")
        if seen.setdefault(name, place) != place:
            raise FileError(
                f"{place} repeats the sample ID {name!r} of {seen[name]}. "
                f"If these are not IDs, pass {flag}."
            )
