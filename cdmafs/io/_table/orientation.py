"""Settle whether a table's rows are samples or features, where no flag and no format does."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from cdmafs._input.samples import are_row_numbers

if TYPE_CHECKING:
    from cdmafs.io._table import Table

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


def settle(tables: Sequence["Table"], known: Sequence[set[str]]) -> None:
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


def _by_ids(table: "Table", known: Sequence[set[str]]) -> bool | None:
    in_rows, in_columns = _is_among(table.down, known), _is_among(table.across, known)
    if in_rows == in_columns or (in_columns and all(map(str.isdecimal, table.across))):
        return None  # numbers match by chance
    return in_columns


def _by_accessions(table: "Table", others: Sequence["Table"]) -> bool | None:
    turned = _are(_FEATURE_ACCESSION, table.down) or _are(_SAMPLE_ACCESSION, table.across)
    upright = _are(_FEATURE_ACCESSION, table.across) or _are(_SAMPLE_ACCESSION, table.down)
    if turned != upright:
        return turned
    # A format that is known by its corner alone keeps that when it is transposed.
    return bool(table.known.name and not turned and not _has_sample_rows(table)) or None


def _by_other_tables(table: "Table", others: Sequence["Table"]) -> bool | None:
    """Take the shared side for the samples, unless the names suggest cohorts of the same genes."""
    shares_rows = _is_among(table.down, (set(one.down) for one in others))
    shares_columns = _is_among(table.across, (set(one.across) for one in others))
    if shares_rows == shares_columns or shares_columns != _has_feature_rows(table):
        return None
    return shares_columns


def _by_words(table: "Table", others: Sequence["Table"]) -> bool | None:
    """Words can only confirm that the rows are samples, and never turn a table."""
    if not table.down:
        return False
    # UCSC Xena heads its genes "sample", so that heading is not enough above a genome's rows.
    is_tall = len(table.down) >= max(1000, 10 * len(table.across))
    is_headed = re.fullmatch(SAMPLE_HEADING, table.corner, re.IGNORECASE) and not is_tall
    is_unnamed = not (table.across or is_tall) or are_row_numbers(table.down, table.corner)
    is_confirmed = is_headed or is_unnamed or _has_sample_rows(table)
    return False if is_confirmed and not _has_feature_rows(table) else None


def _has_sample_rows(table: "Table") -> bool:
    return _are(_SAMPLE_NAME, table.down) or _are(_FEATURE_NAME, table.across)


def _has_feature_rows(table: "Table") -> bool:
    is_headed = re.fullmatch(FEATURE_HEADING, table.corner, re.IGNORECASE) is not None
    return is_headed or _are(_FEATURE_NAME, table.down) or _are(_SAMPLE_NAME, table.across)


def _are(pattern: str, names: list[str]) -> bool:
    """Tell whether most of the names start with the pattern."""
    names = names[:: len(names) // 1000 + 1]
    return 2 * sum(bool(re.match(pattern, name[:100])) for name in names) > len(names)


def _is_among(names: list[str], known: Iterable[set[str]]) -> bool:
    """Tell whether some set has most of the names, or is mostly made of them."""
    return any(2 * len(ids.intersection(names)) > min(len(ids), len(names)) for ids in known)
