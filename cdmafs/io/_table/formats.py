"""The field's tables, which are known by their signatures. All have their features in rows."""

import re
from dataclasses import dataclass

from cdmafs.io._guards import FileError
from cdmafs.io._table.text import Row


@dataclass(frozen=True)
class Format:
    """Where a format keeps its parts. Most patterns are for `find`."""

    name: str
    signature: tuple[str, ...]  # columns; the first names the features, and leads if it is alone
    annotations: str = ""  # columns that are no samples
    samples: tuple[str, ...] = (".",)  # the first that is found in some column; its group is the ID
    second_name: str = ""  # the column that tells features apart whose first name fails to
    flags: str = ""  # columns in which a "+" marks a feature that is not real
    n_annotations: int = 0  # leading columns, and rows below the header, by count
    n_metadata: int = 0
    shape: tuple[int, int] | None = None  # that the file declares


# In order of preference. With several experiments, a channel's name alone heads their sum.
_INTENSITIES = (
    "LFQ.intensity",
    *(rf"Reporter.intensity{end}" for end in (r".corrected(?=.\d+\D)", ".corrected", r"(?=.\d)")),
    *("Intensity(?=[ .][LMH][ .])", "Intensity", "iBAQ"),
)
_FORMATS = (
    Format("a GEO series matrix", ("ID_REF", r"GSM\d+"), samples=(r"GSM\d",)),
    Format(
        "featureCounts' output",
        ("#?Geneid", "Chr", "Start", "End", "Strand", "Length"),
        "Chr|Start|End|Strand|Length|(gene|transcript)_(.*type|name|version)|level",
    ),
    Format("a BIOM table", ("#?OTU ID",), "taxonomy|Consensus ?Lineage"),
    Format("a list of mutations (MAF)", ("Hugo_Symbol", "Tumor_Sample_Barcode"), samples=()),
    Format(
        "a cBioPortal table",
        (r"Hugo_Symbol|Entrez_Gene_Id|Composite\.Element\.REF|ENTITY_STABLE_ID",),
        "Hugo_Symbol|Entrez_Gene_Id|Cytoband|NAME|DESCRIPTION|URL",
        second_name="Entrez_Gene_Id",
    ),
    Format(
        "MaxQuant's protein groups",
        ("Protein.IDs", "Peptides|Q.value|Score|Intensity|Reverse", "(LFQ|Reporter|Inten|iBAQ).+"),
        "iBAQ.peptides",
        tuple(f"(?i)^{start}.(.+)" for start in _INTENSITIES),
        flags="Reverse|(Potential.)?contaminant|Only.identified.by.site",
    ),
)
# Read counters tally, among the genes, the reads that they gave to none.
_TALLIES = {
    "HTSeq's counts": "(__)?(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)",
    "STAR's counts": "N_(unmapped|multimapping|noFeature|ambiguous)",
}

# What heads the names of an axis, and what those names look like.
FEATURE_CORNER = re.compile(
    r"(?i:#?(.*[\W_])?(gene|probe(set)?|feature|transcript|isoform|exon|protein|peptide|symbol|"
    r"metabolite|lipid|taxon|otu|asv|(mi|micro|m|lnc)rna|peak|cpg|snp|ensembl|entrez|refseq|"
    r"uniprot|hgnc)s?[\W_]?(ids?|names?|symbols?|groups?)?$)"
)
_SAMPLE_CORNER = re.compile(
    r"(?i)#?(sample|subject|patient|participant|case|cell|obs|barcode|donor|animal|mouse|"
    r"individual|specimen)s?[\W_]?(ids?|names?|no|nr|number|barcodes?)?$"
)
_FEATURE_ID = re.compile(
    r"ENS[A-Z]*[GTP]\d{11}|[NX][MRP]_\d{6}|\w+_at$|ILMN_\d|cg\d{8}|rs\d{3}|[a-z]{3}-(mi[rR]|let)-|"
    r"chr\w+[:_-]\d+[_-]\d|FBgn\d|WBGene\d|AT[1-5]G\d{5}|[OPQ]\d[A-Z\d]{3}\d(;|-\d)|(OTU|ASV)_?\d"
)
_SAMPLE_ID = re.compile(r"GSM\d{3}|[SED]R[RSX]\d{5}|TCGA[-.]\w\w|GTEX[-.]|[ACGT]{16}\b|.*\.bam$")


def find(pattern: str, cells: list[str]) -> list[int]:
    """Return the places of the cells that match in full, in any case. No pattern matches none."""
    matches = map(re.compile(pattern or "(?!)", re.IGNORECASE).fullmatch, cells)
    return [at for at, match in enumerate(matches) if match]


def find_format(rows: list[Row]) -> tuple[Format, int] | None:
    """Return the format of a table's first rows, if it is known, and the place of its header."""
    for at, row in enumerate(rows[:100]):
        if row.cells[0] in ("#1.2", "#1.3") and not any(row.cells[1:]):
            return _gct(row.cells[0][1:], rows[at + 1 : at + 3]), at + 2
        is_wide = len(row.cells) >= max(len(rows[-1].cells) - 1, 2)  # unlike a comment
        for known in _FORMATS:
            cells = row.cells[: None if known.signature[1:] else 1]
            if is_wide and all(find(pattern, cells) for pattern in known.signature):
                return known, at
    return None


def _gct(version: str, rows: list[Row]) -> Format:
    """Read the counts of features and samples and, in version 1.3, of the annotations of each."""
    counts = " ".join(rows[0].cells).split() if len(rows) == 2 else []
    if len(counts) != (2 if version == "1.2" else 4) or not all(map(str.isdecimal, counts)):
        raise FileError(f"GCT {version} needs a line of sizes and a header below '#{version}'.")
    n_rows, n_columns, across, down, *_ = *map(int, counts), 1, 0
    shape = n_rows, n_columns
    return Format(f"GCT {version}", (".*",), n_annotations=1 + across, n_metadata=down, shape=shape)


def find_tallies(names: list[str]) -> tuple[str, list[int]]:
    """Return the read counter whose tallies are among these names, if any, and their places."""
    for kind, pattern in _TALLIES.items():
        found = find(pattern, names)
        if any("_" in names[at] for at in found):  # or it is just the word "ambiguous"
            return kind, found
    return "", []


def has_features_in_rows(corner: str, down: list[str], across: list[str]) -> bool | None:
    """Tell a table's orientation by its names and its corner cell, or None if in doubt."""

    def are(pattern: re.Pattern[str], names: list[str]) -> bool:
        return 2 * sum(bool(pattern.match(name)) for name in names[:1000]) > len(names[:1000])

    in_rows = are(_FEATURE_ID, down) or are(_SAMPLE_ID, across) or are(FEATURE_CORNER, [corner])
    in_columns = are(_FEATURE_ID, across) or are(_SAMPLE_ID, down) or are(_SAMPLE_CORNER, [corner])
    return None if in_rows == in_columns else in_rows
