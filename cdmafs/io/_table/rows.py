"""From the rows of a table, as text, to a view."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, compress

import numpy as np

from cdmafs._core.exceptions import warn
from cdmafs._input.values import first_unusable
from cdmafs.io._guards import FileError
from cdmafs.io._table import formats
from cdmafs.io._table.layout import Layout, TableOptions, find_layout, layout_of
from cdmafs.io._table.numbers import find_decimal_mark, is_missing, parse_number
from cdmafs.io._table.text import Row
from cdmafs.io._view import StoredView

# The layout is judged from the first rows, so that the rest never sit in memory as cells.
MIN_HEAD_ROWS = 30
MIN_HEAD_CELLS = 100_000
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average|median|sd|std|stdev", re.IGNORECASE)
_ANNOTATION = re.compile(r"(?i)chr(om)?|start|end|strand|width|(\w+_)?length|entrez\w*|description")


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
    layout, head = _lay_out(head, options, margin, comments)
    head = [row for row in head if row.line >= layout.first_line]
    cells = [(row.line, _values(row, layout)) for row in head if any(row.cells)]
    decimal = options.decimal or find_decimal_mark(cells, delimiter)

    known, header = layout.format or formats.Format("", ()), layout.header or []
    flags, spare = formats.find(known.flags, header), formats.find(known.second_name, header)
    records: list[np.ndarray] = []
    lines, ids, blank_rows, seen, n_flagged = [], [], [], {""}, 0
    for row in chain(head, rows):
        if not any(row.cells):
            blank_rows.append(len(records))
        elif any(row.cells[j : j + 1] == ["+"] for j in flags):
            n_flagged += 1
        else:
            records.append(_parse(row, layout, decimal))
            name = str(row.cells[layout.id_column or 0])
            if spare and (name in seen or is_missing(name)):
                name = "|".join(filter(None, [name, *row.cells[spare[0] :][:1]]))
            seen.add(name)
            lines.append(row.line)
            ids.append(name)
    shape = len(records), len(layout.value_columns)
    if not records or (known.shape not in (None, shape) and not options.sample_columns):
        declared = "{:,} x {:,}".format(*known.shape) if known.shape else "some"
        raise FileError(f"{known.name} must hold {declared} values, not {shape[0]} x {shape[1]}.")
    view = finish(np.array(records), lines, ids, layout, options, place, tuple(blank_rows))
    counts = {"decoys and contaminants": n_flagged, "rows about the samples": known.n_metadata}
    omitted = (f"{what} ({count:,})" for what, count in counts.items() if count)
    return replace(view, omitted=(*omitted, *view.omitted))


def _lay_out(
    head: list[Row], options: TableOptions, margin: int, comments: Collection[int]
) -> tuple[Layout, list[Row]]:
    """Return the layout, and the rows without the comments among the data."""
    filled = [row for row in head if any(row.cells)]
    if False not in (options.header, options.id_column) and (found := formats.find_format(filled)):
        return layout_of(found[0], filled[found[1] :], options, margin), head
    layout = find_layout(head, options, margin)
    top = next((row.line for row in head if row.line not in comments), layout.first_line)
    if skipped := {line for line in comments if line >= min(top, layout.first_line)}:
        head = [row for row in head if row.line not in skipped]
        layout = find_layout(head, options, margin)
        layout.notes.append(
            f"{len(skipped):,} line(s) that start with '# ' are left out, from line {min(skipped)}."
        )
    return layout.with_samples(options.sample_columns), head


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
    notes, header, has_ids = list(layout.notes), layout.header, layout.id_column is not None
    names = [str(header[j]) for j in layout.value_columns] if header else []
    kind, is_tally = formats.find_tallies(ids * has_ids)
    kind, in_rows = layout.format.name if layout.format else kind, options.features_in_rows
    if in_rows is None and (options.sample_columns or (layout.format and layout.format.shape)):
        in_rows = True
    elif in_rows is None and has_ids:
        corner = "feature" if kind else header[layout.id_column or 0] if header else ""
        in_rows = formats.has_features_in_rows(corner, ids, names)
    is_stranded = "unstranded" in names or (values.shape[1] == 3 and not header and "STAR" in kind)
    if kind and (values.shape[1] == 1 or is_stranded):
        raise FileError(f"this is {kind} for one sample. Join the samples into one table.")

    # Summaries and gene annotations lie where samples do, and would pass for samples.
    keeps_row, keeps_column = np.ones(len(ids), bool), np.ones(values.shape[1], bool)
    keeps_row[is_tally] = keeps_column[(across := formats.find_tallies(names)[1])] = False
    omitted = [repr(ids[i]) for i in is_tally] + [repr(names[j]) for j in across]
    if _ends_with_totals(values) and keeps_row[-1]:
        notes.append(f"line {lines[-1]} holds the column totals, and is left out.")
        keeps_row[-1] = False
    for at, name in enumerate(names if in_rows else ids):
        is_odd = _SUMMARY.fullmatch(name) or (in_rows and _ANNOTATION.fullmatch(name))
        if is_odd and not options.sample_columns and (in_rows or keeps_row[at]):
            notes.append(f"{name!r} is no sample by its name, and is left out.")
            (keeps_column if in_rows else keeps_row)[at] = False
    if header and (layout.format or options.sample_columns):
        used = {layout.id_column, *layout.value_columns}
        omitted += [repr(name) for j, name in enumerate(header) if name and j not in used]
    if not (keeps_row.all() and keeps_column.all()):
        values = values[np.ix_(keeps_row, keeps_column)]
    lines, ids = list(compress(lines, keeps_row)), list(compress(ids, keeps_row))
    layout = replace(layout, value_columns=list(compress(layout.value_columns, keeps_column)))
    _check_values(values, lines, layout, replace(options, features_in_rows=in_rows))

    row_names = ids if has_ids else None
    column_names = list(compress(names, keeps_column)) if header else None
    if in_rows:
        places = [f"column {layout.margin + j + 1}" for j in layout.value_columns]
        _check_ids(column_names, places, "--no-header")
        view = StoredView(values.T, row_names, column_names)
    else:
        _check_ids(row_names, [f"line {n}" for n in lines], "--no-id-column or --features-in-rows")
        view = StoredView(values, column_names, row_names, blank_rows)
    for note in notes:
        warn(f"{place}: {note}")
    return replace(view, features_in_rows=in_rows, format=kind, omitted=tuple(omitted))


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
