"""The field's tables, which are known by their signatures. All have their features in rows."""

import re
from dataclasses import dataclass

from cdmafs.io._guards import FileError
from cdmafs.io._table.text import Row


@dataclass(frozen=True)
class Format:
    """Where a format keeps its parts. Most patterns are for `find`."""

    name: str = ""
    signature: tuple[str, ...] = ()  # columns; the first names the features, and leads if alone
    annotations: str = ""  # columns that are no samples
    samples: tuple[str, ...] = (".",)  # the first that is found in some column; its group is the ID
    second_name: str = ""  # the column that tells features apart whose first name fails to
    flags: str = ""  # columns in which a "+" marks a feature that is not real
    n_annotations: int = 0  # leading columns, and rows below the header, by count
    n_metadata: int = 0
    shape: tuple[int, int] | None = None  # that the file declares


PLAIN = Format()
# In order of preference. With several experiments, a channel's name alone heads their sum.
_INTENSITIES = (
    "LFQ.intensity",
    *(rf"Reporter.intensity{end}" for end in (r".corrected(?=.\d+\D)", ".corrected", r"(?=.\d)")),
    *("Intensity(?=[ .][LMH][ .])", "Intensity", "iBAQ"),
)
_QUANTITY = "(LFQ|Reporter|Inten|iBAQ).+"
_FORMATS = (
    Format("a GEO series matrix", ("ID_REF", r"GSM\d+"), samples=(r"GSM\d",)),
    Format(
        "featureCounts' output",
        ("#?Geneid", "Chr", "Start", "End", "Strand", "Length"),
        "Chr|Start|End|Strand|Length|(gene|transcript|exon)_(.*type|name|version|number)|level",
    ),
    Format("a BIOM table", ("#?OTU ID",), "taxonomy|Consensus ?Lineage|confidence"),
    Format("a list of mutations (MAF)", ("Hugo_Symbol", "Tumor_Sample_Barcode"), samples=()),
    Format(
        "a cBioPortal table",
        (r"Hugo_Symbol|Entrez_Gene_Id|Composite\.Element\.REF|ENTITY_STABLE_ID",),
        "Hugo_Symbol|Entrez_Gene_Id|Cytoband|NAME|DESCRIPTION|URL",
        second_name="Entrez_Gene_Id",
    ),
    Format(
        "MaxQuant's protein groups",
        ("(Majority.)?Protein.IDs", "Peptides|Q.value|Score|Intensity|Reverse", _QUANTITY),
        "iBAQ.peptides",
        tuple(f"(?i)^{start}.(.+)" for start in _INTENSITIES),
        flags="Reverse|(Potential.)?contaminant|Only.identified.by.site",
    ),
)
# Read counters tally, among the genes, the reads that they gave to none.
_TALLIES = {
    "HTSeq's counts": "X?_*(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)",
    "STAR's counts": "N_(unmapped|multimapping|noFeature|ambiguous)",
}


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


def find_tallies(names: list[str]) -> tuple[str, list[str]]:
    """Return the read counter whose tallies are among these names, if any, and the tallies."""
    for kind, pattern in _TALLIES.items():
        found = [names[at] for at in find(pattern, names)]
        if "_" in "".join(found):  # or it is just the word "ambiguous"
            return kind, found
    return "", []
