"""Read views from tables: delimited text, workbooks and Parquet files."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, islice, zip_longest
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from cdmafs._core.exceptions import warn
from cdmafs.io._reading import FileError, StoredView, choose_views, reading
from cdmafs.io._table import formats, sheets
from cdmafs.io._table.formats import Format, find
from cdmafs.io._table.layout import ID_NAME, find_header, find_ids, is_index
from cdmafs.io._table.sheets import Grid, Row, Text, as_text, holds_text

# Summaries and annotations lie where samples do, and would pass for samples.
_SUMMARY = r"(grand )?total|sum|mean|average|median|sd|std|stdev"
_ANNOTATION = _SUMMARY + (
    r"|chr(om(osome)?)?|start|end|strand|width|(\w+_)?length|entrez\w*|description|.*[\W_]id|gc|"
    r"basemean|log2?.?(fc|foldchange)|[pq].?val(ue)?|padj|fdr|m.?z|rt|retention.time|(?-i:X)"
)


@dataclass(frozen=True)
class TableOptions:
    """What the user says about a table. None leaves it to be worked out."""

    features_in_rows: bool | None = None
    header: bool | None = None
    id_column: str | Literal[False] | None = None
    decimal: str | None = None
    encoding: str | None = None
    sample_columns: re.Pattern[str] | None = None
    is_exact: bool = False  # pandas' fast parser can be off in the 16th digit


@dataclass(eq=False)
class Table:
    """A table whose header and IDs are found. It becomes a view once it is known how it lies."""

    place: str  # the file and the sheet, for messages
    cells: pd.DataFrame  # the values, by line and by column from 0
    corner: str  # the heading of the row names
    down: list[str]
    across: list[str]
    features_in_rows: bool | None  # None until it is settled
    known: Format
    options: TableOptions
    omitted: list[str]
    is_numbered: bool = False

    @property
    def sample_ids(self) -> list[str]:
        """The names of the samples, as far as it is settled."""
        return self.across if self.features_in_rows else self.down

    def as_view(self) -> StoredView:
        """Leave out what is neither sample nor feature, and read the rest as numbers."""
        cells, down, across = self.cells, self.down, self.across
        in_rows = bool(self.features_in_rows)
        counter, tallies = formats.find_tallies(down + across)
        kind, is_fixed = self.known.name or counter, self.options.sample_columns or self.known.shape
        pattern = "" if is_fixed else _ANNOTATION if in_rows else _SUMMARY
        if others := [self.sample_ids[j] for j in find(pattern, self.sample_ids)]:
            cure = "pass --sample-columns ." if in_rows else "rename them."
            warn(f"{self.place}: {others} are left out. If they are samples, {cure}")
        if tallies or others:
            rows = ~np.isin(down or [""] * len(cells), tallies + others * (not in_rows))
            columns = ~np.isin(across or [""] * cells.shape[1], tallies + others * in_rows)
            down, across = list(compress(down, rows)), list(compress(across, columns))
            cells = cells.loc[rows, columns]
        with reading(self.place, "a table"):
            is_stranded = "unstranded" in across or (not across and cells.shape[1] == 3)
            if kind and (cells.shape[1] == 1 or ("STAR" in kind and is_stranded)):
                raise FileError(f"this is {kind} for one sample. Join the samples into one table.")
            values = sheets.to_numbers(cells, across, self.options.decimal)
            if "" in down and not in_rows:
                raise FileError(f"line {cells.index[down.index('')]} has no sample ID.")
        if find("(grand )?total", down[-1:]) or _ends_with_totals(values):
            warn(f"{self.place}: line {cells.index[-1]} holds the column totals, and is left out.")
            values, down = values[:-1], down[:-1]
        values, ids, names = (values.T, across, down) if in_rows else (values, down, across)
        for i in np.flatnonzero(np.isnan(values).all(axis=1))[:1] if ids else ():
            warn(f"{self.place}: {ids[i]!r} has no values, and is read as a missing sample.")
        facts = in_rows, kind, (*self.omitted, *map(repr, tallies)), self.is_numbered and not ids
        return StoredView(values, names or None, ids or None, *facts)


def read_table(path: Path, options: TableOptions) -> Table:
    """Read a CSV or TSV file."""
    with reading(path, "a text table"):
        text = sheets.open_text(path, options.encoding, of_numbers=True)
        return _lay_out(text, options, str(path))


def read_parquet(path: Path, options: TableOptions) -> Table:
    """Read a table. Its IDs are the index that pandas stored, or are found as in a CSV file."""
    with reading(path, "a Parquet file"):
        (grid, has_index), column = sheets.open_parquet(path), options.id_column
        if has_index and column is None and grid.names:
            column = None if is_index(grid.names[0], list(map(str, grid.cells[0]))) else "1"
        table = _lay_out(grid, replace(options, header=True, id_column=column), str(path))
        return replace(table, is_numbered=column is None)


def read_workbook(path: Path, options: TableOptions, names: list[str] | None) -> dict[str, Table]:
    """Read the named sheets, or else every visible one that holds a table of numbers."""
    with reading(path, "an Excel workbook"):
        grids, tables = choose_views(sheets.open_workbook(path), names, "sheet"), {}
    for name, grid in grids.items():
        place = f"{path}, sheet {name!r}"
        has_numbers = [any(map(sheets.looks_numeric, row.cells)) for row in _head(grid.rows())]
        if names or (not grid.is_hidden and sum(has_numbers) >= max(2, len(has_numbers) / 4)):
            with reading(place, "a table"):
                tables[name] = _lay_out(grid, options, place)
        elif has_numbers:
            warn(f"{place} {'is hidden' if grid.is_hidden else 'holds no table'}, and is left out.")
    if not tables:
        raise FileError(f"{path}: no visible sheet holds a table of numbers.")
    return tables


def _ends_with_totals(values: np.ndarray) -> bool:
    if len(values) < 5 or np.count_nonzero(values[-1, given := np.isfinite(values[-1])]) < 2:
        return False
    with np.errstate(all="ignore"):
        sums = np.sum(values[:-1], axis=0, where=~np.isnan(values[:-1]))[given]
        # The tolerance allows for a spreadsheet that rounds what it shows.
        return abs(sums - values[-1, given]).sum() <= 1e-3 * abs(sums).sum()


def _head(rows: Iterable[Row]) -> Iterator[Row]:
    """Yield the first rows that are not blank: 200, or fewer of a wide table."""
    for count, row in enumerate(islice((row for row in rows if any(row.cells)), 200)):
        if count >= 10 and count * len(row.cells) > 50_000:
            return
        yield row


def _parse(sheet: Text | Grid, options: TableOptions) -> tuple[Any, list[str], Format, Any]:
    """Return the rows below the header, the header, the format and the settled options."""
    is_open = False not in (options.header, options.id_column)
    known, header = formats.find_format(_head(sheet.rows() if is_open else ()))
    if header is None:
        names, start = find_header(list(_head(sheet.rows())), options.header)
    else:
        names, start = header.cells, header.line + 1
        if isinstance(sheet, Text) and sheet.delimiter == "\t":
            sheet.quoting = csv.QUOTE_NONE  # no format escapes a tab, and stray quotes are common
    if not (body := list(_head(row for row in sheet.rows() if row.line >= start))):
        raise FileError(f"this is {known.name or 'a header'}, but it holds no table of values.")
    start, head = body[0].line, [row.cells for row in body]  # a header may span several lines
    first, *others = islice(zip_longest(*head, fillvalue=""), 200)
    is_short = names and all(row[len(names) :] for row in head) and any(row[-1] for row in head)
    if is_short and (holds_text(first) or is_index("", first)):
        names = ["", *names]  # R writes no name above the row names
    if isinstance(sheet, Grid):
        return sheet.cells.loc[start:].infer_objects(), names, known, options
    # Semicolons are the delimiter of the countries that write a decimal comma.
    usual = "," if sheet.delimiter == ";" else "."
    decimal = options.decimal or sheets.find_decimal_mark([first, *others], usual)
    verbatim = [0, *(j for j, name in enumerate(names) if ID_NAME.fullmatch(name))]
    verbatim += [_column_called(options.id_column, names)] if options.id_column else []
    cells = sheet.frame(start, verbatim, decimal or usual, is_exact=options.is_exact)
    return cells, names, known, replace(options, decimal=decimal)


def _lay_out(sheet: Text | Grid, options: TableOptions, place: str) -> Table:
    """Tell the IDs, the annotations and the values apart."""
    cells, header, known, options = _parse(sheet, options)
    cells = cells.reindex(columns=range(len(header))) if header[cells.shape[1] :] else cells
    names, is_given = [*header, *[""] * (cells.shape[1] - len(header))], cells.notna().to_numpy()
    # An empty column without a name is a margin, or comes from a separator at each line's end.
    used = [j for j, is_used in enumerate(is_given.any(axis=0)) if is_used or names[j]]
    is_kept, starts = is_given.any(axis=1), cells[used[0]].tolist()
    is_kept[: known.n_metadata] = False
    for i in np.flatnonzero(is_given.sum(axis=1) == 1) if used[1:] else ():
        is_kept[i] &= not (note := re.match(r"\S+ .{,40}|!series", as_text(starts[i])))
        if note and note[0] != "!series":
            warn(f"{place}: line {cells.index[i]} ({note[0]!r}) has no values, and is left out.")
    cells = cells if is_kept.all() else cells[is_kept]

    id_column, values = _assign_columns(cells, names, used, known, options, place)
    samples = formats.find_samples(values, known, options.sample_columns)
    if (rest := [values[j] for j in values if j not in samples]) and "GEO" in known.name:
        warn(f"{place}: {rest[:8]} are left out. If they are samples, pass --sample-columns .")
    for j in (j for j in samples if header and not names[j]):
        raise FileError(f"line {cells[j].notna().idxmax()}: column {j + 1} has no name.")
    if isinstance(sheet, Text):
        sheet.check_width(cells.index[cells[max(samples)].isna()], max(samples) + 1)
    shape = known.shape if options.sample_columns else (len(cells), len(samples))
    if known.shape not in (None, shape):
        raise FileError(f"{known.name} declares the shape {known.shape}, but has {shape}.")
    down = [] if id_column is None else list(map(as_text, cells[id_column]))
    if not down and not is_kept[: len(cells)].all():
        warn(f"{place}: empty rows are left out. Write NA in them if they are missing samples.")
    for j in find(known.second_name, names)[:1]:
        is_unclear = pd.Index(down).duplicated() | np.isin(down, ["", "NA"])
        pairs = zip(down, map(as_text, cells[j]), is_unclear, strict=True)
        down = [f"{own}|{more}".strip("|") if is_added else own for own, more, is_added in pairs]
    is_real = ~cells[find(known.flags, names)].map(as_text).eq("+").to_numpy(bool).any(axis=1)
    is_real[find(known.decoys, down)] = False

    counts = {"decoys and contaminants": sum(~is_real), "rows about the samples": known.n_metadata}
    omitted = [f"{what} ({count:,})" for what, count in counts.items() if count]
    omitted += [repr(names[j]) for j in used if names[j] and j != id_column and j not in samples]
    in_rows, across = options.features_in_rows, list(samples.values()) if header else []
    is_declared = options.sample_columns or known.shape or known.signature[1:]
    if in_rows is None and (is_declared or formats.find_tallies(down)[0]):
        in_rows = True
    cells = cells.loc[slice(None) if is_real.all() else is_real, list(samples)]
    corner, down = "" if id_column is None else names[id_column], list(compress(down, is_real))
    return Table(place, cells, corner, down, across, in_rows, known, options, omitted)


def _assign_columns(
    cells: Any, names: list[str], used: list[int], known: Format, options: TableOptions, place: str
) -> tuple[int | None, dict[int, str]]:
    """Return the column of IDs, if there is one, and the columns of numbers with their names."""
    unparsed = {j for j, kind in cells.dtypes.items() if kind.kind not in "biuf"}.intersection(used)
    text = {j for j in unparsed if holds_text(cells[j].dropna().iloc[:1000])}
    firsts = [j for j in used[:4] if names[j] or j == used[0] or not any(names)]
    likely = {*firsts, *text, *(j for j in used if names[j] and ID_NAME.fullmatch(names[j]))}
    columns = {j: list(map(as_text, cells[j].iloc[:2000])) for j in sorted(likely)}
    # Of several columns of names, one that leads is taken, or else the one headed most plainly.
    ids = find("".join(known.signature[:1]), names)
    ids = sorted(ids, key=lambda j: j != used[0] and len(names[j]))[:1]
    ids = [_column_called(options.id_column, names)] if options.id_column else ids
    if options.id_column is not False and not known.name:
        ids += find_ids(columns, names, may_ask=not ids)
    # Without IDs, a column such as "index" may well be a feature.
    headed = [j for j in columns if any(names) and (ids or re.fullmatch(r"|__\w+__", names[j]))]
    counters = [j for j in headed if is_index(names[j], columns[j])]
    declared = {*find(known.annotations, names), *used[: known.n_annotations], *ids[:1]}
    rest = {*text, *ids, *counters} - declared
    for j in sorted(j for j in rest if (names[j] or j in text) and known is not formats.MAXQUANT):
        cause = "is not numeric" if j in text else "numbers the rows"
        warn(f"{place}: column {j + 1} ({names[j]!r}) {cause}, and is left out.")
    if not (values := {j: names[j] for j in used if j not in rest and j not in declared}):
        raise FileError("the file has no column of numbers.")
    return next(iter(ids), None), values


def _column_called(name: str, names: list[str]) -> int:
    if name.isdecimal() and 1 <= int(name) <= (len(names) or np.inf):
        return int(name) - 1
    if name not in names:
        raise FileError(f"--id-column {name} is neither a column's name nor its number from 1.")
    return names.index(name)
