"""Find the header and the ID column of a table from its first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

from cdmafs._input.samples import INDEX_HEADING, are_row_numbers
from cdmafs.io._guards import FileError
from cdmafs.io._table.formats import PLAIN, Format, find
from cdmafs.io._table.numbers import is_missing, is_text, looks_numeric
from cdmafs.io._table.orientation import FEATURE_CORNER, SAMPLE_CORNER
from cdmafs.io._table.text import Row

ID_NAME = re.compile(
    rf"(?i:{INDEX_HEADING.pattern}|#|no\.?|nr\.?|id|name|barcode|.*[\W_]id|"
    r"(sample|subject|patient|participant|case|cell|obs|row|gene|probe|feature)s?"
    r"[\W_]?(id|name|no|nr|number)?)|.*[a-z]I[Dd]"
)
_CORNER = re.compile(
    rf"(?i:{FEATURE_CORNER.pattern}|(.*(name|symbol)|compound|taxa|taxonomy|species|genus|mir|locus|"
    r"accession|donor|mouse)s?)"
)


@dataclass(frozen=True)
class TableOptions:
    """What the user says about a table. None leaves it to be worked out."""

    features_in_rows: bool | None = None
    header: bool | None = None
    id_column: str | Literal[False] | None = None
    decimal: str | None = None
    encoding: str | None = None
    impute: str | None = None
    sample_columns: str | None = None  # a regular expression


@dataclass(frozen=True)
class Layout:
    """Where the parts of a table are. Columns count from 0."""

    first_line: int
    width: int
    header: list[str] | None
    id_column: int | None
    value_columns: list[int]
    notes: list[str]  # what the user should know about it
    margin: int = 0  # empty columns that were cut from the left
    format: Format = PLAIN
    omitted: tuple[str, ...] = ()  # the columns that a format or a pattern leaves out

    def describe(self, column: int) -> str:
        """Point to a column for the user."""
        name = f" ({self.header[column]!r})" if self.header and self.header[column] else ""
        return f"column {self.margin + column + 1}{name}"

    def with_samples(self, pattern: str | None) -> "Layout":
        """Keep the columns of values that match a pattern. Its first group, if any, is the ID."""
        if not (pattern and (header := self.header)):
            return self
        found = {j: match for j in self.value_columns if (match := re.search(pattern, header[j]))}
        if not found:
            raise FileError(f"--sample-columns matches no column of numbers, as {header[-1]!r} is.")
        names = [(*found[j].groups(), n)[0] or n if j in found else n for j, n in enumerate(header)]
        used = {self.id_column, *found}
        rest = tuple(repr(name) for j, name in enumerate(header) if name and j not in used)
        return replace(self, header=names, value_columns=list(found), notes=[], omitted=rest)


def find_layout(rows: list[Row], options: TableOptions, margin: int = 0) -> Layout:
    """Work out the layout from the first rows of a table that are not blank."""
    widths = Counter(len(row.cells) for row in reversed(rows) if any(map(looks_numeric, row.cells)))
    if not widths:
        raise FileError("the file has no rows of numbers." if rows else "the file is empty.")
    width = widths.most_common(1)[0][0]
    header_row, body = _split_header(rows, width, options.header)
    columns = _columns(body, width)
    if not columns:
        raise FileError("the file has no rows of numbers below its header.")
    header = _fit_header(header_row, columns) if header_row else None
    layout = assign_columns(header, columns, body[0].line, options, margin)
    corner, *numbers = body[0].cells
    is_open = not header and options.header is None and layout.id_column == 0
    if is_open and _serial_numbers(numbers) and _is_odd_word(corner, columns[0][1:]):
        layout.notes.append(
            f"line {body[0].line} ({corner!r}) is read as values, but may name the columns. Pass "
            "--header or --no-header."
        )
    return layout


def layout_of(known: Format, rows: list[Row], options: TableOptions, margin: int) -> Layout:
    """Lay out a known format, from the rows that start with its header."""
    header, body = rows[0].cells, rows[1 + known.n_metadata :]
    header = [""] * bool(body and body[0].cells[-1] and len(body[0].cells) > len(header)) + header
    # Of several columns of names, one that leads is taken, or else the one headed most plainly.
    first = min(find(known.signature[0], header), key=lambda j: j and len(header[j]))
    named = options.id_column or str(margin + 1 + first)
    id_column = _column_called(named, header, len(header), margin)
    others = {id_column, *find(known.annotations, header), *range(known.n_annotations)}
    for j, (name, cells) in enumerate(zip(header, _columns(body, len(header)), strict=False)):
        is_key = find(r".*[\W_]id", [name]) or are_row_numbers(cells, name, may_be_feature=False)
        if _is_text_column(cells) or (is_key and not known.shape):
            others.add(j)
    values = [j for j, name in enumerate(header) if name and j not in others]
    fitting = (p for p in known.samples if any(re.search(p, header[j]) for j in values))
    if not (body and (pattern := next(fitting, None))):
        raise FileError(f"this is {known.name}, but it holds no table of values by sample.")
    layout = Layout(body[0].line, len(header), header, id_column, values, [], margin, known)
    return layout.with_samples(options.sample_columns or pattern)


def assign_columns(
    header: list[str] | None,
    columns: list[tuple[str, ...]],
    first_line: int,
    options: TableOptions,
    margin: int = 0,
) -> Layout:
    """Tell the IDs from the values, given the first cells of each column."""
    width = len(columns)
    names: Sequence[str | None] = header or (None,) * width
    text = [j for j, cells in enumerate(columns) if _is_text_column(cells)]
    # An empty column without a name comes from a separator at the end of each line.
    unused = [j for j, cells in enumerate(columns) if not names[j] and not any(cells)]
    ids = [j for j in range(width) if j not in unused and _holds_ids(j, names[j], columns[j])]
    guess = None
    if options.id_column is False:
        ids = []
    elif options.id_column:
        ids = [j for j in ids if _serial_numbers(columns[j])]
    elif not ids:
        guess = _reason_for_ids(names[0], columns, first_line, options)
        ids = [0] if guess else []
    # R and pandas put row numbers in front of the real IDs, and sorting the table shuffles them.
    numbering = [j for j, name in enumerate(header or ()) if are_row_numbers(columns[j], name)]
    id_column = min(ids, key=lambda j: (_has_repeats(columns[j]), j in numbering), default=None)
    if options.id_column:
        id_column = _column_called(options.id_column, header, width, margin)
        ids.append(id_column)
    ids += numbering if ids else []
    values = sorted(set(range(width)).difference(ids, text, unused))
    if not values:
        raise FileError("the file has no column of numbers.")
    layout = Layout(first_line, width, header, id_column, values, [], margin)
    for j in sorted({*text, *ids} - {id_column}):
        if j in text or names[j]:
            cause = "is not numeric" if j in text else "numbers the rows"
            is_rival = j in ids and j not in numbering and not options.id_column
            advice = " If it holds the IDs, name it with --id-column." if is_rival else ""
            layout.notes.append(f"{layout.describe(j)} {cause}, and is left out.{advice}")
    if guess:
        layout.notes.append(
            f"{layout.describe(0)} {guess}, and is read as the rows' IDs. If it holds values, "
            "pass --no-id-column."
        )
    layout.notes.extend(
        f"{layout.describe(j)} may hold IDs, but is read as values. If it does, remove it or name "
        "it with --id-column."
        for j in values
        if options.id_column is not False and _may_hold_ids(j, names, columns[j])
    )
    return layout


def _reason_for_ids(
    name: str | None, columns: list[tuple[str, ...]], line: int, options: TableOptions
) -> str | None:
    """Say why a first column of numbers is taken for IDs, if it is. Raise if that is in doubt."""
    first, *others = map(list, columns)
    if (serial := _serial_numbers(first)) and max(serial) - min(serial) == len(serial) - 1:
        return "counts upwards"
    if serial and (_CORNER if options.features_in_rows else SAMPLE_CORNER).fullmatch(name or ""):
        return "is named like IDs"
    if all(map(str.isdecimal, first)) and _stands_out(first, others):
        raise FileError(
            f"column 1 holds distinct whole numbers ({first[0]} on line {line}), which may be IDs. "
            "Pass --id-column 1 or --no-id-column."
        )
    return None


def _may_hold_ids(position: int, names: Sequence[str | None], cells: Sequence[str]) -> bool:
    """Tell whether a column of whole numbers looks like IDs, by its name or lack of repeats."""
    name = names[position] or ""
    if name and ID_NAME.fullmatch(name) and (position == 0 or name.lower().endswith("id")):
        return all(map(str.isdecimal, cells))
    if position > 0 or not (serial := _serial_numbers(cells)):
        return False
    # Counts in so narrow a range would lack repeats less than once in a hundred tables.
    is_crowded = len(serial) * (len(serial) - 1) / 2 > 5 * (max(serial) - min(serial) + 1)
    return is_crowded or bool(SAMPLE_CORNER.fullmatch(name)) or _is_odd_word(name, names[1:])


def _is_odd_word(name: str, others: Sequence[str | None]) -> bool:
    """Tell whether a name has no digits and is spelt unlike the others: "OTU" above "Otu12"."""

    def pattern(text: str | None) -> str:
        return re.sub(r"[A-Z]+", "A", re.sub(r"[a-z]+", "a", re.sub(r"\d+", "0", text or "")))

    own = pattern(name)
    return bool(own) and "0" not in own and len(others) >= 3 and own not in map(pattern, others)


def _columns(rows: list[Row], width: int) -> list[tuple[str, ...]]:
    return list(zip(*(row.cells for row in rows if len(row.cells) == width), strict=True))


def _is_text_column(cells: tuple[str, ...]) -> bool:
    return not any(map(looks_numeric, cells)) and any(map(is_text, cells))


def _is_mostly_text(cells: tuple[str, ...]) -> bool:
    n_text = sum(map(is_text, cells))
    return n_text > 0 and n_text > sum(map(looks_numeric, cells))


def _has_repeats(cells: Sequence[str]) -> bool:
    return len(set(cells)) < len(cells)


def _serial_numbers(cells: Sequence[str]) -> list[int]:
    """Return the cells as integers if they are three or more different ones."""
    if len(cells) < 3 or _has_repeats(cells) or not all(map(str.isdecimal, cells)):
        return []
    return [int(cell) for cell in cells]


def _split_header(
    rows: list[Row], width: int, has_header: bool | None
) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows of data. Titles are dropped."""
    columns = _columns([row for row in rows if any(map(looks_numeric, row.cells))], width)
    text = {j for j, cells in enumerate(columns) if _is_mostly_text(cells)}

    def is_data(row: Row) -> bool:
        n_numbers = sum(map(looks_numeric, row.cells))
        n_missing = sum(is_missing(cell) for cell in row.cells if cell)
        n_text = sum(is_text(cell) and j not in text for j, cell in enumerate(row.cells))
        return len(row.cells) >= width - 1 and n_numbers + n_missing > n_text

    def n_names(row: Row) -> int:
        """Count the different names above the columns of numbers."""
        offset = max(width - len(row.cells), 0)
        cells = (cell for j, cell in enumerate(row.cells, offset) if j not in text)
        return len(set(filter(is_text, cells))) if offset <= 1 else 0

    # A title that a spreadsheet has padded with separators fills only a few of its cells.
    filled = (i for i, row in enumerate(rows) if 2 * sum(map(bool, row.cells)) > width)
    first_full = next((i for i in filled if is_data(rows[i])), len(rows))
    above = [i for i in range(first_full) if n_names(rows[i]) and not is_data(rows[i])]
    if above and has_header is not False:
        best = max(above, key=lambda i: (n_names(rows[i]), len(rows[i].cells) >= width))
        if 2 * sum(map(bool, rows[best].cells)) >= width - len(text):
            # Below a header of several rows, pandas gives the index's name a row of its own.
            is_stacked = best > 0 and any(rows[best - 1].cells[1:])
            has_name_row = is_stacked and not any(rows[min(best + 1, len(rows) - 1)].cells[1:])
            return rows[best], rows[best + 1 + has_name_row :]
    # A row of numbers stays even if it is too short, so that it is reported.
    starts = (i for i, r in enumerate(rows) if is_data(r) or any(map(looks_numeric, r.cells)))
    first, *rest = rows[next(starts, 0) :]
    if has_header is None:
        has_header = _is_numeric_header(first, rest, width, text)
    return (first, rest) if has_header else (None, [first, *rest])


def _is_numeric_header(first: Row, rest: list[Row], width: int, text: set[int]) -> bool:
    """Tell whether a first row of numbers names the columns, as wavelengths or gene IDs do."""
    corner, below = first.cells[0], [row.cells[0] for row in rest]
    has_ids_below = 0 in text or _serial_numbers(below)
    if ID_NAME.fullmatch(corner) and not re.search(r"\d", corner) and (corner or has_ids_below):
        return True
    if _CORNER.fullmatch(corner) and has_ids_below:
        return True

    def numbers(row: Row) -> list[str]:
        return [cell for j, cell in enumerate(row.cells, width - len(row.cells)) if j not in text]

    if len(numbers(first)) >= 3 and are_row_numbers(numbers(first)):
        return True
    if len(first.cells) == width - 1 and 0 in text and not is_text(corner):
        return True
    is_heading = 0 in text and _is_word(corner) and not any(map(_is_word, below))
    if is_heading or _stands_out(numbers(first), [numbers(row) for row in rest]):
        raise FileError(
            f"line {first.line} holds numbers unlike those below, which may be column names. "
            "Pass --header or --no-header."
        )
    return False


def _is_word(cell: str) -> bool:
    """Tell a word from a code, such as a gene's symbol or a sample's ID."""
    return re.fullmatch(r"[A-Za-z][a-z][a-z_ ]{2,}", cell) is not None


def _stands_out(cells: list[str], others: list[list[str]]) -> bool:
    """Tell whether `cells` alone are distinct whole numbers, or alone rise throughout."""

    def rises(line: list[str]) -> bool:
        try:
            return len(line) >= 8 and all(a < b for a, b in pairwise(map(float, line)))
        except ValueError:
            return False

    def is_alike(line: list[str]) -> bool:
        # Counts lack repeats by chance where they are few or seldom repeat; the bounds are guesses.
        is_whole = all(cell.removeprefix("-").isdecimal() or is_missing(cell) for cell in line)
        return is_whole and (len(line) < 8 or len(set(line)) > 0.7 * len(line))

    if rises(cells) and not any(map(rises, others)):
        return True
    return bool(others and _serial_numbers(cells)) and not any(map(is_alike, others))


def _fit_header(row: Row, columns: list[tuple[str, ...]]) -> list[str]:
    """Return one name per column."""
    names, width = row.cells, len(columns)
    if len(names) == width - 1:
        if names[-1] and not any(columns[-1]):
            return [*names, ""]
        # R writes no name above the row names.
        if _holds_ids(0, "", columns[0]):
            return ["", *names]
    if len(names) < width or any(names[width:]):
        raise FileError(
            f"the header on line {row.line} has {len(names)} fields, but the rows have {width}."
        )
    return names[:width]


def _holds_ids(position: int, name: str | None, cells: tuple[str, ...]) -> bool:
    has_id_name = name is not None and ID_NAME.fullmatch(name) is not None
    if position > 0:
        # Words such as "patient" also name features, but those have repeats or fractions.
        distinct_text = _is_text_column(cells) and not _has_repeats(cells)
        return distinct_text or (has_id_name and bool(_serial_numbers(cells)))
    if _is_mostly_text(cells) or (name and are_row_numbers(cells, name)):
        return True
    return has_id_name and all(re.fullmatch(r"\d+(\.0)?", c) or not looks_numeric(c) for c in cells)


def _column_called(name: str, header: list[str] | None, width: int, margin: int) -> int:
    if name.isdecimal() and 1 <= int(name) - margin <= width:
        return int(name) - margin - 1
    if header and name in header:
        return header.index(name)
    raise FileError(
        f"--id-column {name} is neither a column's name nor a number from 1 to {width}."
    )
