"""Read the cells that pandas leaves as text, such as numbers with grouped thousands."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from cdmafs.io._reading import FileError

MISSING = ["", ".", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL", "n/a"]
# These can be the name of a group, but among numbers they too are missing values.
_NO_NUMBER = {*map(str.lower, MISSING), "none"}
_NUMERIC = re.compile(r"(?i)\W*(\d[\d.,'\s]*(e[-+]?\d+)?|inf|infinity|true|false)\W*")
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}


def as_text(cell: Any) -> str:
    """Return a cell as a spreadsheet shows it, without spaces or quotes around it."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if not isinstance(cell, str):
        return "" if pd.isna(cell) is True else re.sub(r"\.0$| 00:00:00$", "", str(cell))
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if cell[:1] == '"' == cell[1:][-1:] else cell


def looks_numeric(cell: str) -> bool:
    """Tell a number from a name. "<5" and "12%" count, so that they are reported, not skipped."""
    return _NUMERIC.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Tell a name from a number or a missing value."""
    return cell.lower() not in _NO_NUMBER and not looks_numeric(cell)


def holds_text(cells: Iterable[Any]) -> bool:
    """Tell whether a column has more different names than numbers."""
    distinct = set(map(as_text, cells))
    return sum(map(is_text, distinct)) > sum(map(looks_numeric, distinct))


def parse_number(cell: Any, decimal: str) -> float | None:
    """Return the value of a cell: NaN if it is missing, None if it is not a number."""
    if isinstance(cell, Number):
        return float(cell)  # type: ignore[arg-type]
    cell = unicodedata.normalize("NFKC", as_text(cell)).replace("\N{MINUS SIGN}", "-").lower()
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-\d{decimal}]", "", cell)
    try:
        is_foreign = "_" in cell or (decimal == "," and re.search(r"\.\d", cell))
        return None if is_foreign else float(cell.replace(decimal, "."))
    except ValueError:
        return np.nan if cell in _NO_NUMBER else {"true": 1.0, "false": 0.0}.get(cell)


def find_decimal_mark(columns: Iterable[Sequence[Any]], usual: str = ".") -> str | None:
    """Return the mark under which more cells are numbers, or None if no number has one."""
    texts = [[c for c in column if isinstance(c, str) and looks_numeric(c)] for column in columns]
    marked = [cell for column in texts for cell in column if "." in cell or "," in cell][:10_000]
    points, commas = ([c for c in marked if parse_number(c, mark) is not None] for mark in ".,")
    if len(points) != len(commas):
        return "." if len(points) > len(commas) else ","
    # Counts with grouped thousands show in a column that also has whole numbers without a mark.
    is_mixed = len(marked) >= 10 and any(
        usual in "".join(column) and any(cell.isdecimal() and int(cell) for cell in column)
        for column in texts
    )
    for cell in sorted(set(points) & set(commas)):
        if is_mixed or usual not in cell:
            raise FileError(f"{cell} may have a decimal mark or grouped thousands. Pass --decimal.")
    return usual if points else None


def to_numbers(cells: pd.DataFrame, names: Sequence[str], decimal: str | None) -> np.ndarray:
    """Return a frame's values. Only the columns that pandas did not parse are read one by one."""
    is_left = np.array([not isinstance(t, np.dtype) or t.kind not in "biuf" for t in cells.dtypes])
    if not is_left.any():
        return cells.to_numpy(float)
    rest, values = cells.loc[:, is_left].to_numpy(object), np.empty(cells.shape, order="F")
    decimal = decimal or find_decimal_mark(rest[:10_000].T) or "."
    parsed = np.frompyfunc(parse_number, 2, 1)(rest, decimal)
    for i, k in np.argwhere(np.equal(parsed, np.array(None)))[:1]:
        j, cell = np.flatnonzero(is_left)[k], as_text(rest[i, k])[:40]
        column = f"column {cells.columns[j] + 1}" + (f" ({names[j]!r})" if names else "")
        raise FileError(f"line {cells.index[i]}, {column}: {cell!r} is not a number.")
    values[:, is_left], values[:, ~is_left] = parsed, cells.loc[:, ~is_left].to_numpy(float)
    return values
