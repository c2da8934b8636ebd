"""The field's tables, which are known by their signatures. All have their features in rows."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from cdmafs.io._reading import FileError
from cdmafs.io._table.sheets import Row


@dataclass(frozen=True)
class Format:
    """Where a format keeps its parts. Most patterns are for `find`."""

    name: str = ""
    signature: tuple[str, ...] = ()  # columns; the first names the features, and leads if alone
    annotations: str = ""  # columns that are no samples
    samples: tuple[str, ...] = ("",)  # the first that is found in some column; its group is the ID
    second_name: str = ""  # the column that tells features apart whose first name fails to
    flags: str = ""  # columns in which a "+" marks a feature that is not real
    decoys: str = ""  # the names of such features
    n_annotations: int = 0  # leading columns, and rows below the header, by count
    n_metadata: int = 0
    shape: tuple[int, int] | None = None  # that the file declares


# In order of preference. With several experiments, a channel's number alone heads their sum.
_REPORTERS = (r".corrected(?=.\d+\D)", ".corrected", r"(?=.\d+\D)", r"(?=.\d)")
_INTENSITIES = ("LFQ.intensity", *(f"Reporter.intensity{end}" for end in _REPORTERS), "Intensity")
_OF_PROTEINS = ("(Majority.)?Protein.IDs", "Peptides|Q.value|Score|Intensity|Reverse")
MAXQUANT = Format(
    "MaxQuant's protein groups",
    (*_OF_PROTEINS, "(LFQ|Reporter|Inten|iBAQ).+"),
    "iBAQ.peptides",
    tuple(f"(?i)^{start}.(.+)" for start in (*_INTENSITIES, "iBAQ")),
    flags="Reverse|(Potential.)?contaminant|Only.identified.by.site",
    decoys="(REV|CON)__.*",
)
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
    MAXQUANT,
)
# Read counters tally, among the genes, the reads that they gave to none.
_TALLIES = {
    "HTSeq's counts": "X?_*(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)",
    "STAR's counts": "N_(unmapped|multimapping|noFeature|ambiguous)",
}


def find(pattern: str, cells: Iterable[str]) -> list[int]:
    """Return the places of the cells that match in full, in any case. No pattern matches none."""
    matches = map(re.compile(pattern or "(?!)", re.IGNORECASE).fullmatch, cells)
    return [at for at, match in enumerate(matches) if match]


def find_format(rows: Iterator[Row]) -> tuple[Format, Row | None]:
    """Return the format of a table and, if it is known, its header."""
    for row in rows:
        cells = [cell for cell in row.cells if cell and not cell[0].isdigit()]
        if cells in (["#1.2"], ["#1.3"]):
            return _gct(cells[0][1:], rows)
        for known in _FORMATS:
            searched = cells if known.signature[1:] else cells[:1]
            if any(row.cells[1:]) and all(find(pattern, searched) for pattern in known.signature):
                return known, row
    return Format(), None


def _gct(version: str, rows: Iterator[Row]) -> tuple[Format, Row]:
    """Read the counts of features and samples and, in version 1.3, of the annotations of each."""
    counts = " ".join(next(rows, Row(0, [])).cells).split()
    if len(counts) != (2 if version == "1.2" else 4) or not all(map(str.isdecimal, counts)):
        raise FileError(f"GCT {version} needs a line of sizes below '#{version}'.")
    height, width, across, down, *_ = *map(int, counts), 1, 0
    header = next((row for row in rows if 2 * sum(map(bool, row.cells)) > width), Row(0, []))
    name, shape = f"GCT {version}", (height, width)
    return Format(name, (".+",), n_annotations=1 + across, n_metadata=down, shape=shape), header


def find_tallies(names: list[str]) -> tuple[str, list[str]]:
    """Return the read counter whose tallies are among these names, if any, and the tallies."""
    for kind, pattern in _TALLIES.items():
        found = [names[at] for at in find(pattern, names)]
        if "_" in "".join(found):  # or it is just the word "ambiguous"
            return kind, found
    return "", []


def find_samples(names: dict[int, str], known: Format, given: Any) -> dict[int, str]:
    """Return the columns that match the user's or the format's pattern, whose group is the name."""
    for pattern in [given] if given else known.samples:
        matches = {j: match for j, name in names.items() if (match := re.search(pattern, name))}
        found = {j: (*match.groups(), "")[0] or names[j] for j, match in matches.items()}
        # With SILAC, MaxQuant heads a sum by its experiment or its channel alone.
        light, heavy = ({n[2:] for n in found.values() if re.match(f"{c}[ .]", n)} for c in "LH")
        sums = {*"LMH", *light & heavy} if light & heavy and known is MAXQUANT and not given else ()
        if found:
            return {j: name for j, name in found.items() if name not in sums}
    if given:
        raise FileError("--sample-columns matches no column of numbers.")
    raise FileError(f"this is {known.name}, but it holds no table of values by sample.")
