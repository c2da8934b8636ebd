"""Turn the bytes of a delimited text file into rows of cells."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from cdmafs._core.exceptions import warn
from cdmafs.io._guards import FileError
from cdmafs.io._table.numbers import looks_numeric

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_ENCODING_OF_MARK = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
# A tie goes to the earlier one, since a comma may also be a decimal mark.
_DELIMITERS = "\t;,|"
_N_TRIAL_LINES = 20
# Binary formats by their first bytes, so that none is mistaken for a badly encoded table.
_KIND_OF_START: dict[bytes | tuple[bytes, ...], str] = {
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "NumPy",
    b"\x89PNG": "PNG",
    b"\xd0\xcf\x11\xe0": "an old Excel or other Office document",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xfd7zXZ": "xz",
    b"%PDF-": "PDF",
    b"ARROW1\0": "Arrow",
    b"BZh91AY": "bzip2",
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): "MATLAB",
    b"PAR1\x15": "Parquet",
    b"PK\x03\x04": "a zip archive or a workbook",
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"): "R data",
    b"SQLite format 3\0": "SQLite",
}
# Tabs, line and page ends, and the end-of-file mark of DOS occur in text.
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1b]")
_METADATA = re.compile(r'(?i)"?(!(series|sample)_|#!\{)')  # of GEO, and of Perseus
_COMMENT = re.compile(r"# |#[#\w .:-]*[a-z.][\t,;]*$")
_CURE = " If it is an input of another kind, unpack it and give it its usual suffix."
_LONGEST_FIELD = 2**24  # MaxQuant lists all of a protein's spectra in one


class Row(NamedTuple):
    """The trimmed cells of one record, and the line of the file where it starts."""

    line: int
    cells: list[str]


def read_bytes(path: Path, size: int = -1) -> bytes:
    """Return a file's content or its start, unpacked if it is gzipped."""
    with path.open("rb") as file:
        is_packed = file.peek(2).startswith(b"\x1f\x8b")
        return gzip.GzipFile(fileobj=file).read(size) if is_packed else file.read(size)


def read_text(path: Path, encoding: str | None, cure: str = "") -> str:
    """Return a text file's content. A binary file is refused as such, with the `cure`."""
    content = read_bytes(path)
    for start, kind in _KIND_OF_START.items():
        if content.startswith(start):
            raise FileError(f"this is a binary file ({kind}), not text.{cure}")
    marked = next((e for mark, e in _ENCODING_OF_MARK.items() if content.startswith(mark)), None)
    # Without a byte order mark, UTF-16 shows in the zero byte beside each ASCII character.
    for half, name in ((content[1:200:2], "utf-16-le"), (content[:200:2], "utf-16-be")):
        if half.count(0) > len(half) / 2 and b"\0\0\0" not in content[:200]:
            encoding = encoding or name
    known = marked or encoding
    if found := _CONTROL.search(text := content.decode(known or "latin-1", "replace")):
        line = text.count("\n", 0, found.start()) + 1
        raise FileError(f"line {line} holds binary data: this is a binary file, not text.{cure}")
    try:
        return content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    problem = f"line {line} is not {known or 'UTF-8'} text"
    if known or "\ufffd" in (text := content.decode("cp1252", "replace")):
        raise FileError(f"{problem}. If it is a text file, name its encoding with --encoding.")
    # Numbers read the same in every code page, so a wrong guess can only misspell names.
    warn(f"{path}: {problem}, so the file is read as cp1252. If names look wrong, pass --encoding.")
    return text


def read_rows(path: Path, encoding: str | None) -> tuple[Iterator[Row], str, list[int]]:
    """Return a table's rows that are not empty, its delimiter, and the lines that are comments.

    NumPy writes its header as a comment, so those at the top are among the rows.
    """
    lines = list(io.StringIO(read_text(path, encoding, _CURE), newline=None))
    if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0] if lines else ""):
        lines[0] = ""
    comments, is_top = [], True
    for i, line in enumerate(lines):
        if _METADATA.match(line):
            lines[i] = ""
        elif line.startswith("# ") if is_top else _COMMENT.match(line):
            comments.append(i + 1)
            lines[i] = line[2:] if is_top else ""
        elif is_top and line.strip():
            is_top = False
    delimiter = declared[1] if declared else _find_delimiter(lines)
    return split_lines(lines, delimiter), delimiter, comments


def _find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that yields the most numbers in the last lines, far from any title."""
    trial = list(islice(filter(re.compile(r"\d").search, reversed(lines)), _N_TRIAL_LINES))

    def count_numbers(delimiter: str) -> int:
        rows = (next(csv.reader([line[:10_000]], delimiter=delimiter)) for line in trial)
        return sum(looks_numeric(cell.strip()) for row in rows if len(row) > 1 for cell in row)

    # A field may list numbers between semicolons, as featureCounts lists a gene's exons.
    for mark in "\t,":
        n_alike = sum(line.count(mark) == trial[0].count(mark) for line in trial)
        if count_numbers(mark) > 2 * len(trial) and n_alike > len(trial) / 2:
            return mark
    best = max(_DELIMITERS, key=count_numbers)
    # Spaces also group digits, so they separate fields only when nothing else does.
    return best if count_numbers(best) or not count_numbers(" ") else " "


def split_lines(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield the records that are not empty."""
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if len(cells) > 1 or any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(f"line {line} has a misplaced or unclosed quote ({error}).") from None
