"""Get the cells out of a text file, a workbook or a Parquet file, as text or as numbers."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from cdmafs._core.exceptions import import_extra, warn
from cdmafs.io._reading import FileError, SizeLimit, read_bytes, reading

MISSING = ["", ".", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL", "n/a"]
# These can be the name of a group, but among numbers they too are missing values.
_NO_NUMBER = {*map(str.lower, MISSING), "none"}
_NUMERIC = re.compile(r"(?i)\W*(\d[\d.,'\s]*(e[-+]?\d+)?|inf|infinity|true|false)\W*")
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+([{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}
WORKBOOKS, PARQUET = (".xlsx", ".xlsm"), (".parquet", ".pq")
# The first that fits is taken: names are too few for statistics to tell code pages apart.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252"]
# Excel's hint at the delimiter, Markdown's fence, GEO's marker, and Perseus's column types.
_SKIPPED = ("sep=", '"sep=', "```", "!series_matrix_table_", "#!{")
_COMMENT = re.compile(r"# |#[#\w .:-]*[a-z.][\t,;]*$")
# A program that computes no results saves nothing for a formula, or 0 and a request to compute.
_FORMULA, _RESULT = rb"(?:</f>|<f [^>]*/>)", rb"(?:</f>|<f [^>]*/>)\s*<v>(?!%s</v>)"
csv.field_size_limit(2**24)  # MaxQuant lists all of a protein's spectra in one field


class Row(NamedTuple):
    """The trimmed cells of one record, and the line of the file where it starts."""

    line: int
    cells: list[str]


@dataclass
class Text:
    """The lines of a delimited text file."""

    lines: list[str]
    delimiter: str
    quoting: Any = csv.QUOTE_MINIMAL

    def rows(self, line: int = 1) -> Iterator[Row]:
        """Yield the records that are not blank, from this line on."""
        dialect: Any = {"delimiter": self.delimiter, "skipinitialspace": True}
        ended = (text.replace("\N{NO-BREAK SPACE}", " ") + "\n" for text in self.lines[line - 1 :])
        reader, first = csv.reader(ended, quoting=self.quoting, **dialect), line
        for cells in reader:
            if (end := first + reader.line_num) > line + 1:
                try:  # a stray quote would swallow the lines below it
                    next(csv.reader(self.lines[line - 1 : end - 1], strict=True, **dialect))
                except csv.Error:
                    raise FileError(f"line {line} has a misplaced or unclosed quote.") from None
            cells = list(map(as_text if self.quoting == csv.QUOTE_NONE else str.strip, cells))
            if cells[1:] or any(cells):
                yield Row(line, cells)
            line = end

    def frame(self, line: int, verbatim: list[int], decimal: str, *, is_exact: bool) -> Any:
        """Parse the rows from this line on, indexed by line. `verbatim` columns stay text."""
        lines = {n: text for n, text in enumerate(self.lines[line - 1 :], line) if text.strip()}
        width = max(text.count(self.delimiter) for text in lines.values()) + 1
        if width * len(lines) > 100 * sum(map(len, lines.values())):
            raise FileError(f"a line has {width:,} fields, far more than the others.")
        numbers: Any = lines
        if self.quoting != csv.QUOTE_NONE and any(text.count('"') % 2 for text in lines.values()):
            numbers, widths = zip(*((n, len(row)) for n, row in self.rows(line)), strict=True)
            width = max(widths)
        frame = pd.read_csv(
            io.BytesIO("\n".join(lines.values()).encode()),
            sep=self.delimiter,
            quoting=self.quoting,
            skipinitialspace=True,
            skip_blank_lines=False,
            names=range(width),
            converters={j: lambda cell: as_text(cell) or None for j in verbatim if j < width},
            na_values=MISSING,
            keep_default_na=False,
            low_memory=width < 2000,  # small chunks are faster, unless they hold few rows
            decimal="." if self.delimiter == "," else decimal,
            float_precision="round_trip" if is_exact else None,
        )
        frame.index = list(numbers)
        return frame

    def check_width(self, lines: Iterable[int], width: int) -> None:
        """Refuse a line that ends early, which pandas fills up with missing values."""
        for line in lines:
            is_doubtful = self.lines[line - 1].count(self.delimiter) + 1 < width
            if is_doubtful and (count := len(next(self.rows(line)).cells)) < width:
                raise FileError(f"line {line} has {count} field(s), but the others have {width}.")


@dataclass(frozen=True)
class Grid:
    """The typed cells of a worksheet or a Parquet file, indexed by line."""

    cells: pd.DataFrame
    names: list[str] | None = None  # the columns of a Parquet file, which count as line 0
    is_hidden: bool = False

    def rows(self) -> Iterator[Row]:
        """Yield the rows as text."""
        yield from [Row(0, self.names)] if self.names else ()
        for start in range(0, len(self.cells), 100):
            part = self.cells.iloc[start : start + 100]
            for line, row in zip(part.index, part.to_numpy(object), strict=True):
                yield Row(line, list(map(as_text, row)))


def open_text(path: Path, encoding: str | None, *, of_numbers: bool = False) -> Text:
    """Decode a file, blank the lines that are no part of its table, and find the delimiter."""
    text = _decode(path, encoding).strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")
    # GEO's notes are free text, with stray quotes and line ends. Its table starts at a marker.
    notes, marker, text = text.rpartition("!series_matrix_table_begin")
    lines = [""] * notes.count("\n") + (marker + text).split("\n")
    lines = ["" if line.startswith(_SKIPPED) else line for line in lines]
    top = next((n for n, line in enumerate(lines) if line and not line.startswith("# ")), 0)
    lacks_header = looks_numeric(re.split(r"[\s,;]", lines[top].strip())[-1])
    for n in (n for n, line in enumerate(lines) if n != top and _COMMENT.match(line)):
        # NumPy writes its header as a comment, which unlike a row of data does not end in a number.
        if (is_data := re.search(r"[\t,;][-\d.]+$|( [-\d.]+){2}$", lines[n])) and of_numbers:
            warn(f"{path}: line {n + 1} starts with '#', and is left out.")
        lines[n] = lines[n][2:] if of_numbers and n < top and lacks_header and not is_data else ""
    mark = _find_delimiter(lines, "| " * of_numbers)
    return Text([" ".join(line.split()) for line in lines] if mark == " " else lines, mark)


def _decode(path: Path, encoding: str | None) -> str:
    content = read_bytes(path)
    if encoding:
        return content.decode(encoding)
    fits = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=np.inf)
    best = min(fits, key=lambda fit: _ENCODINGS.index(fit.encoding), default=None)
    if best is None or "\0" in str(best):
        raise FileError("this is a binary file. If it is text after all, pass --encoding.")
    if best.encoding == "cp1252":
        warn(f"{path}: this is read as cp1252. If names look wrong, pass --encoding.")
    return str(best)


def _find_delimiter(lines: list[str], rare: str) -> str:
    """Return the mark that splits most lines into equally many fields, the header among them."""
    firsts = (line.strip(" ") for line in islice(filter(str.strip, lines), 100))
    trial = [re.sub("  +", " ", re.sub('"[^"]*"', "x", line)) for line in firsts]

    def score(mark: str) -> tuple[bool, int, int]:
        counts = Counter(line.count(mark) for line in trial if mark in line)
        is_usual = mark not in rare and 2 * counts.total() >= len(trial)
        n_numbers = sum(map(looks_numeric, "".join(trial[-1:]).split(mark)[:100])) * (mark in rare)
        return is_usual, max(counts.values(), default=0), n_numbers

    return max("\t;," + rare, key=score)


def open_workbook(path: Path) -> dict[str, Grid]:
    """Return the worksheets. pandas would read a cell with an error as a missing value."""
    openpyxl = import_extra("openpyxl", "Reading a workbook")
    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if re.search(r"(sheet\d*|book)\.xml$", name)]
        xml = b"".join(map(archive.read, parts))
    placeholder = b"0?" if b'fullCalcOnLoad="1"' in xml else b""
    if re.search(_FORMULA, xml) and not re.search(_RESULT % placeholder, xml):
        raise FileError("it has a formula without a saved result. Open it in Excel, and save it.")
    grids, content = {}, io.BytesIO(path.read_bytes())
    for sheet in openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some writers declare too few rows
        numbered = enumerate(islice(sheet.values, 2**20), start=1)  # as many as a sheet can have
        rows = {line: row for line, row in numbered if set(row) - {None, ""}}
        SizeLimit(path).claim("a sheet", (len(rows), max(map(len, rows.values()), default=0)))
        cells = pd.DataFrame(list(rows.values()), list(rows), dtype=object).replace("", None)
        grids[sheet.title] = Grid(cells, is_hidden=sheet.sheet_state != "visible")
    return grids


def open_parquet(path: Path) -> tuple[Grid, bool]:
    """Return the table, and whether its first column is an index that pandas stored."""
    with import_extra("pyarrow.parquet", "Reading a Parquet file").ParquetFile(path) as file:
        SizeLimit(path).claim("the table", (file.metadata.num_rows, file.metadata.num_columns))
        frame = file.read().to_pandas()
    if has_index := bool(frame.index.name) or not frame.index.equals(pd.RangeIndex(len(frame))):
        frame.insert(0, frame.index.name or "", frame.index.to_flat_index(), allow_duplicates=True)
    cells = frame.set_axis(range(1, len(frame) + 1)).set_axis(range(frame.shape[1]), axis=1)
    return Grid(cells, list(map(str, frame.columns))), has_index


def read_list(path: Path, encoding: str | None = None, *, of_samples: bool = False) -> pd.DataFrame:
    """Return a small table as text, indexed by line, without its blank rows and columns."""
    with reading(path, "a table"):
        if path.suffix.lower() in WORKBOOKS:
            rows = next(grid for grid in open_workbook(path).values() if not grid.is_hidden).rows()
        elif path.suffix.lower() in PARQUET:
            rows = open_parquet(path)[0].rows()
        else:
            rows = open_text(path, encoding).rows()
        filled = {line: cells for line, cells in rows if any(cells)}
        # Labels have spaces too, but their first words repeat, unlike IDs.
        starts = {row[0].split()[0] for row in filled.values() if " " in row[0] and not row[1:]}
        if of_samples and len(starts) >= max(len(filled) - 1, 2):
            filled = dict(Text(open_text(path, encoding).lines, " ").rows())
        # A title fills only the first of several columns.
        start = min((n for n, row in filled.items() if of_samples and any(row[1:])), default=0)
        if not (filled := {line: row for line, row in filled.items() if line >= start}):
            raise FileError("the file is empty.")
        (top, header), *rest = filled.items()
        if of_samples and rest and all(len(cells) == len(header) + 1 for _, cells in rest):
            filled[top] = ["", *header]  # R writes no name above the row names
        table = pd.DataFrame(list(filled.values()), list(filled), dtype=object).fillna("")
        table = table.loc[:, table.ne("").any()]
        return table.set_axis(range(table.shape[1]), axis=1)


def as_text(cell: Any) -> str:
    """Return a cell as a spreadsheet shows it, without spaces or quotes around it."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if not isinstance(cell, str):
        return "" if pd.isna(cell) is True else re.sub(r"\.0$| 00:00:00$", "", str(cell))
    cell = cell.strip().replace("\N{NO-BREAK SPACE}", " ")
    return cell[1:-1].replace('""', '"') if cell[:1] == '"' and cell.endswith('"', 1) else cell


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
