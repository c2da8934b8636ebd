"""Find the header, the IDs and the orientation of a table that is of no known format."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np

from cdmafs._input.samples import INDEX_HEADING, are_row_numbers
from cdmafs.io._reading import FileError
from cdmafs.io._table.sheets import Row, holds_text, is_text, looks_numeric

_FEATURE = (
    "gene|probe(set)?|feature|transcript|isoform|exon|protein|peptide|symbol|metabolite|lipid|"
    "compound|taxon|otu|asv|(mi|micro|m|lnc)rna|peak|cpg|snp|ensembl|entrez|refseq|uniprot|hgnc"
)
_SAMPLE = (
    "sample|subject|patient|participant|case|cell|obs|barcode|donor|animal|mouse|mice|rat|"
    "individual|person|volunteer|specimen|plant|strain|isolate"
)
FEATURE_HEADING = rf"#?(\w+[\W_])?({_FEATURE})s?[\W_]?(id|name|symbol|group)?s?"
SAMPLE_HEADING = rf"#?({_SAMPLE})s?[\W_]?(id|name|no|nr|number|barcode)?s?"
_FEATURE_NAME = rf"(?i)({_FEATURE})[\W_]?\d"
_SAMPLE_NAME = rf"(?i)(.*[\W_])?({_SAMPLE}|s|rep|ctrl|control|treated|wt|ko|tumou?r)[\W_]?\d"
# Only accessions that no study would choose for its own samples or features.
_FEATURE_ACCESSION = (
    r"ENS[A-Z]*[GTP]\d{11}|[NX][MRP]_\d{6}|\w+_at$|ILMN_\d|cg\d{8}|[a-z]{3}-(mi[rR]|let)-|FBgn\d|"
    r"WBGene\d|AT[1-5]G\d{5}|chr\w+[:_-]\d+[_-]\d"
)
_SAMPLE_ACCESSION = r"GSM\d{3}|[SED]R[RSX]\d{5}|TCGA[-.]\w\w|GTEX[-.]|[ACGT]{16}\b|.*\.bam$"
ID_NAME = re.compile(
    rf"(?i:{INDEX_HEADING.pattern}|__index_level_\d__|#|no\.?|nr\.?|id|name|.*[\W_]id|"
    rf"row[\W_]?(name|no|nr|number)?s?|{SAMPLE_HEADING}|{FEATURE_HEADING})|.*[a-z]I[Dd]"
)
_N_TRIAL_COLUMNS = 200


def find_header(rows: list[Row], has_header: bool | None) -> tuple[list[str], int]:
    """Return the header among a table's first rows, if any, and the line where the data start."""
    heads = [row.cells[:_N_TRIAL_COLUMNS] for row in rows]
    if not (with_numbers := [cells for cells in heads if any(map(looks_numeric, cells))]):
        raise FileError("the file has no rows of numbers." if rows else "the file is empty.")
    columns = list(zip_longest(*with_numbers[len(with_numbers) // 2 :], fillvalue=""))
    numeric = [j for j, cells in enumerate(columns) if any(cells) and not holds_text(cells)]

    def over_numbers(cells: list[str]) -> list[str]:
        cells = [""] * (len(cells) == len(columns) - 1) + cells  # R leaves out the first name
        return [cells[j] for j in numeric if j < len(cells) and cells[j]]

    def is_data(cells: list[str]) -> bool:
        return 2 * sum(not is_text(cell) for cell in over_numbers(cells)) > len(numeric)

    # Titles and the names of groups fill fewer columns than the header, or repeat.
    first = next((i for i, cells in enumerate(heads) if is_data(cells)), len(rows) - 1)
    n_names = [len(set(filter(is_text, over_numbers(cells)))) for cells in heads[:first]]
    best = max(range(first), key=lambda i: (n_names[i], len(heads[i]) >= len(columns)), default=0)
    is_named = any(n_names) and 2 * len(over_numbers(heads[best])) >= len(numeric)
    if is_named and len(heads[best]) >= len(columns) - 1 and has_header is not False:
        # Below a header of several rows, pandas gives the index's name a row of its own.
        has_name_row = best > 0 and any(heads[best - 1][1:]) and not any(heads[best + 1][1:])
        return rows[best].cells, rows[best + has_name_row].line + 1
    # A short row of numbers is data too, and will be reported. One with words may be a title.
    while first and not any(map(is_text, heads[first - 1][1:])) and any(heads[first - 1][1:]):
        first -= 1
    if has_header is None:
        has_header = _is_numeric_header(rows[first].line, heads[first:], numeric)
    return (rows[first].cells, rows[first].line + 1) if has_header else ([], rows[first].line)


def _is_numeric_header(line: int, rows: list[list[str]], numeric: list[int]) -> bool:
    """Tell whether a first row of numbers names the columns, as wavelengths or gene IDs do."""
    margin = min(next(j for j, cell in enumerate([*row, "."]) if cell) for row in rows)
    corner, *below = (row[margin] for row in rows if row[margin:])
    own, *others = ([row[j] for j in numeric if j < len(row)] for row in rows)
    has_names = margin not in numeric
    is_short = has_names and len(rows[0]) == len(rows[-1]) - 1 and not is_text(corner)
    is_counted = len(own) >= 3 and are_row_numbers(own)
    if is_short or is_counted or ((has_names or _are_serial(below)) and ID_NAME.fullmatch(corner)):
        return True
    is_heading = has_names and _are_serial(own) and not re.search(r"\d", corner)
    if is_heading or _stands_out(own, others):
        raise FileError(f"line {line} may name the columns. Pass --header or --no-header.")
    return False


def find_ids(columns: dict[int, list[str]], names: list[str], *, may_ask: bool) -> list[int]:
    """Return those of these columns that name or number the rows, the best for IDs first."""
    (first, cells), *others = columns.items()

    def holds_ids(j: int) -> bool:
        is_whole = all(re.fullmatch(r"\d+(\.0)?", c) or not looks_numeric(c) for c in columns[j])
        # Words such as "patient" also name features, but those have repeats or fractions.
        is_key = is_whole and (j == first or _are_serial(columns[j]))
        is_sure = re.fullmatch(r"(?i)(.*[\W_])?id", names[j]) and (is_whole or j == first)
        is_named = is_sure or (any(names) and is_key and ID_NAME.fullmatch(names[j]))
        return bool(is_named or holds_text(columns[j]) or (j == first and is_counter(j)))

    def is_counter(j: int) -> bool:
        return any(names) and is_index(names[j], columns[j])

    # R and pandas put row numbers in front of the real IDs, and sorting the table shuffles them.
    if (found := list(filter(holds_ids, columns))) or not may_ask:
        return sorted(found, key=lambda j: (len(set(columns[j])) < len(cells), is_counter(j)))
    # Counts in so narrow a range would lack repeats less than once in a hundred tables.
    span = np.ptp(list(map(float, cells))) + 1 if _are_serial(cells) else np.inf
    is_crowded = span == len(cells) or len(cells) * (len(cells) - 1) / 2 > 5 * span
    # A word stands out among numbered names: "tag" before "gene1" and "gene2".
    is_odd = [name[-1:].isdigit() for name in names[first : first + 4]] == [False, True, True, True]
    if is_crowded or (is_odd and span < np.inf) or _stands_out(cells, [own for _, own in others]):
        raise FileError(f"column {first + 1} may hold IDs. Pass --id-column or --no-id-column.")
    return []


def is_index(name: str, cells: Sequence[str]) -> bool:
    """Tell whether a column holds row numbers, which repeat in tables that were stacked."""
    is_unnamed = not name or bool(re.fullmatch(r"__\w+__", name))
    return are_row_numbers(set(cells), "") if is_unnamed else are_row_numbers(cells, name)


def _are_serial(cells: Sequence[str]) -> bool:
    """Tell whether the cells are three or more whole numbers without a repeat."""
    return len(set(cells)) == len(cells) >= 3 and all(map(str.isdecimal, cells))


def _stands_out(cells: list[str], others: list[list[str]]) -> bool:
    """Tell whether `cells` are distinct whole numbers or rise throughout, unlike the others."""

    def rises(line: list[str]) -> bool:
        is_plain = len(line) >= 8 and all(re.fullmatch(r"\d+\.?\d*", cell) for cell in line)
        return is_plain and all(a < b for a, b in pairwise(map(float, line)))

    def is_whole(line: list[str]) -> bool:
        # Counts lack repeats by chance where they are few or seldom repeat; the bounds are guesses.
        is_varied = len(line) < 8 or len(set(line)) > 0.7 * len(line)
        return is_varied and all(map(str.isdecimal, filter(looks_numeric, line)))

    is_key = _are_serial(cells) and bool(others) and not any(map(is_whole, others))
    return is_key or (rises(cells) and not any(map(rises, others)))


def settle(tables: Sequence[Any], known: Sequence[set[str]]) -> None:
    """Set which way each table lies, given the sample IDs of other inputs, or ask for the flag."""
    # The surer evidence goes first, and each table that it settles lends its IDs to the rest.
    for rule in None, _by_accessions, None, _by_other_tables, _by_words, None:
        for table in (table for table in tables if table.features_in_rows is None):
            ids = [set(one.sample_ids) for one in tables if one.features_in_rows is not None]
            others = [one for one in tables if one is not table]
            table.features_in_rows = rule(table, others) if rule else _by_ids(table, [*known, *ids])
    for table in (table for table in tables if table.features_in_rows is None):
        raise ValueError(
            f"{table.place}: it is not clear whether the rows, such as {table.down[0]!r}, are "
            "samples or features. Pass --rows samples or --features-in-rows."
        )


def _by_ids(table: Any, known: Sequence[set[str]]) -> bool | None:
    in_rows, in_columns = _is_among(table.down, known), _is_among(table.across, known)
    if in_rows == in_columns or (in_columns and all(map(str.isdecimal, table.across))):
        return None  # numbers match by chance
    return in_columns


def _by_accessions(table: Any, others: Sequence[Any]) -> bool | None:
    turned = _are(_FEATURE_ACCESSION, table.down) or _are(_SAMPLE_ACCESSION, table.across)
    upright = _are(_FEATURE_ACCESSION, table.across) or _are(_SAMPLE_ACCESSION, table.down)
    if turned != upright:
        return turned
    # A format that is known by its corner alone keeps that when it is transposed.
    return bool(table.known.name and not turned and not _has_sample_rows(table)) or None


def _by_other_tables(table: Any, others: Sequence[Any]) -> bool | None:
    """Take the shared side for the samples, unless the names suggest cohorts of the same genes."""
    shares_rows = _is_among(table.down, (set(one.down) for one in others))
    shares_columns = _is_among(table.across, (set(one.across) for one in others))
    if shares_rows == shares_columns or shares_columns != _has_feature_rows(table):
        return None
    return shares_columns


def _by_words(table: Any, others: Sequence[Any]) -> bool | None:
    """Words can only confirm that the rows are samples, and never turn a table."""
    if not table.down:
        return False
    # UCSC Xena heads its genes "sample", so that heading is not enough above a genome's rows.
    is_tall = len(table.down) >= max(1000, 10 * len(table.across))
    is_headed = re.fullmatch(SAMPLE_HEADING, table.corner, re.IGNORECASE) and not is_tall
    # Entrez IDs are whole numbers too, but far larger than row numbers.
    is_numbered = all(name.isdecimal() and int(name) < 2 * len(table.down) for name in table.down)
    is_unnamed = is_numbered or not (table.across or is_tall)
    is_confirmed = is_headed or is_unnamed or _has_sample_rows(table)
    return False if is_confirmed and not _has_feature_rows(table) else None


def _has_sample_rows(table: Any) -> bool:
    return _are(_SAMPLE_NAME, table.down) or _are(_FEATURE_NAME, table.across)


def _has_feature_rows(table: Any) -> bool:
    is_headed = re.fullmatch(FEATURE_HEADING, table.corner, re.IGNORECASE) is not None
    return is_headed or _are(_FEATURE_NAME, table.down) or _are(_SAMPLE_NAME, table.across)


def _are(pattern: str, names: list[str]) -> bool:
    """Tell whether most of the names start with the pattern."""
    names = names[:: len(names) // 1000 + 1]
    return 2 * sum(bool(re.match(pattern, name[:100])) for name in names) > len(names)


def _is_among(names: list[str], known: Iterable[set[str]]) -> bool:
    """Tell whether some set has most of the names, or is mostly made of them."""
    return any(2 * len(ids.intersection(names)) > min(len(ids), len(names)) for ids in known)
