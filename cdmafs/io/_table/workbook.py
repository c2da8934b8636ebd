"""Read a view from each sheet of an Excel workbook."""

import datetime
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path
from typing import Any

from cdmafs._core.exceptions import warn
from cdmafs._core.extras import import_extra
from cdmafs.io._guards import FileError, SizeLimit, reading
from cdmafs.io._table.layout import TableOptions
from cdmafs.io._table.numbers import Native, looks_numeric
from cdmafs.io._table.rows import parse_rows
from cdmafs.io._table.text import Row
from cdmafs.io._view import StoredView, choose_views

_BYTES_PER_CELL = 16


def read_workbook(
    path: Path, options: TableOptions, names: Sequence[str] | None
) -> dict[str, StoredView]:
    """Read the named sheets, or else every visible one that holds a table of numbers."""
    openpyxl = import_extra("openpyxl", "Reading a workbook")
    with reading(path, "an Excel workbook"), ExitStack() as stack:
        limit, views = SizeLimit(path), {}
        with zipfile.ZipFile(path) as archive:
            limit.claim("the unpacked workbook", sum(part.file_size for part in archive.infolist()))
            is_stale = b'fullCalcOnLoad="1"' in b"".join(
                archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
            )

        @cache
        def book(*, with_results: bool) -> Any:
            file = stack.enter_context(path.open("rb"))
            opened = openpyxl.load_workbook(file, read_only=True, data_only=with_results)
            return stack.enter_context(closing(opened))

        sheets = {sheet.title: sheet for sheet in book(with_results=False).worksheets}
        for name, sheet in choose_views(sheets, names, "sheet").items():
            place = f"{path}, sheet {name!r}"
            try:
                values = _values(sheet, limit)
                if formulas := _find_formulas(values):
                    values = _values(book(with_results=True)[name], limit)
                    # A program that computes no results saves nothing, or 0.
                    if all(values[i][j] in (None, 0 if is_stale else None) for i, j in formulas):
                        raise FileError(
                            f"line {formulas[0][0] + 1} has a formula without a saved result. Open "
                            "the workbook in a spreadsheet program, and save it."
                        )
                rows = _rows(values, place)
                if names or not (cause := _why_left_out(sheet, rows)):
                    views[name] = parse_rows(iter(rows), ",", options, place)
                elif rows:
                    warn(f"{place} {cause}, and is left out.")
            except FileError as error:
                cure = " Choose sheets with --views." if len(sheets) > 1 and not names else ""
                raise FileError(f"sheet {name!r}: {error}{cure}") from None
        if not views:
            raise FileError("no visible sheet holds a table of numbers.")
        return views


def _why_left_out(sheet: Any, rows: list[Row]) -> str | None:
    if sheet.sheet_state != "visible":
        return "is hidden"
    n_numeric = sum(any(map(looks_numeric, row.cells)) for row in rows)
    # Notes may mention a number or two.
    is_table = n_numeric >= 2 and 2 * n_numeric >= sum(any(row.cells) for row in rows)
    return None if is_table else "holds no table of numbers"


def _values(sheet: Any, limit: SizeLimit) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers declare too few rows
    values = []
    for row in sheet.iter_rows(values_only=True):
        limit.claim("the sheet", _BYTES_PER_CELL * (len(row) + 4))
        values.append(row)
    limit.claim("the sheet", len(values) * max(map(len, values), default=0))
    return values


def _find_formulas(values: list[tuple[Any, ...]]) -> list[tuple[int, int]]:
    cells = ((i, j, value) for i, row in enumerate(values) for j, value in enumerate(row))
    return [(i, j) for i, j, v in cells if (v[:1] == "=" if type(v) is str else hasattr(v, "ref"))]


def _rows(values: list[tuple[Any, ...]], place: str) -> list[Row]:
    """Return the rows up to the last that is filled, as text of one width."""
    rows = [Row(line, list(map(_as_text, row))) for line, row in enumerate(values, start=1)]
    while rows and not any(rows[-1].cells):
        rows.pop()
    width = max((j + 1 for row in rows for j, cell in enumerate(row.cells) if cell), default=0)
    header = next((row for row in values if sum(v is not None for v in row) > width / 2), ())
    for names in header, [row[0] for row in values if row]:
        dates = [value for value in names if isinstance(value, datetime.date)]
        if 0 < len(dates) < len(names) / 2 and any(isinstance(value, str) for value in names):
            warn(
                f"{place} has the date {_as_text(dates[0])} among its names. Spreadsheets turn "
                "names such as SEPT2 into dates."
            )
    return [Row(line, (cells + [""] * width)[:width]) for line, cells in rows]


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Native(repr(value).removesuffix(".0"))
    return str(value).strip().removesuffix(" 00:00:00")
