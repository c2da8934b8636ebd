"""Read numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import islice

from cdmafs.io._guards import FileError

_N_TRIAL_CELLS = 10_000
_MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"})
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_NUMERIC = re.compile(
    r"\W*(\d[\d.,' \xa0\u202f]*(e[-+]?\d+)?|inf|infinity|true|false)\W*", re.IGNORECASE
)
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}


class Native(str):
    """The text of a number that a file held as a number, which no decimal mark can change."""

    __slots__ = ()


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def looks_numeric(cell: str) -> bool:
    """Tell a number from a name. "<5" and "12%" count, so that they are reported, not skipped."""
    return _NUMERIC.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not looks_numeric(cell)


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the value of a cell: NaN if it is missing, None if it is not a number."""
    if isinstance(cell, Native):
        return float(cell)
    if is_missing(cell):
        return math.nan
    cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-\d{decimal}]", "", cell)
    elif decimal == "," and "." in cell:
        return None
    try:
        return float(cell.replace(decimal, "."))
    except ValueError:
        return _TRUTH_VALUES.get(cell.lower())


def find_decimal_mark(rows: Sequence[tuple[int, Sequence[str]]], delimiter: str) -> str:
    """Return the mark under which more cells are numbers, given each row's line and cells."""
    written = ((line, c) for line, cells in rows for c in cells if not isinstance(c, Native))
    marked = list(islice(((n, c) for n, c in written if "." in c or "," in c), _N_TRIAL_CELLS))
    n_point, n_comma = (sum(parse_number(c, mark) is not None for _, c in marked) for mark in ".,")
    if n_point != n_comma:
        return "." if n_point > n_comma else ","
    # Semicolons are the delimiter of the countries that write a decimal comma.
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    # Counts with grouped thousands show in a column that also has whole numbers without a mark.
    is_mixed = len(marked) >= 10 and any(
        any(usual in c for c in column) and any(c.isdecimal() and int(c) for c in column)
        for column in zip(*(cells for _, cells in rows), strict=True)
    )
    for line, cell in marked:
        mark = usual if is_mixed and n_point == len(marked) and usual in cell else other
        if mark in cell and all(parse_number(cell, one) is not None for one in ".,"):
            raise FileError(
                f"line {line}: the {mark!r} in {cell} may be a decimal mark or group thousands. "
                "Name the decimal mark with --decimal."
            )
    return usual if marked else "."
