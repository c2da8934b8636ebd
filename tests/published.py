"""One small table of counts, as each of the field's tools would write it."""

import numpy as np

COUNTS = np.random.default_rng(0).poisson(200, (15, 12))
COUNTS[:6] *= 1 + 5 * (np.arange(6)[:, None] % 3 == np.arange(12) % 3)
GENES, SAMPLES = [f"G{i}" for i in range(15)], [f"GSM{100 + j}" for j in range(12)]
ONES = [1] * len(SAMPLES)


def as_text(rows, delimiter="\t"):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def body(*before, after=()):
    return [[gene, *before, *row, *after] for gene, row in zip(GENES, COUNTS, strict=True)]


def named(*starts):
    return [f"{start}{sample}" for start in starts for sample in SAMPLES]


LIST = ";".join(map(str, range(40)))
MAXQUANT = ["Protein IDs", "Peptide IDs", "Score", "Intensity"]
TABLES = {
    "GCT 1.2": [["#1.2"], [15, 12], ["Name", "Description", *SAMPLES], *body("na")],
    "GCT 1.3": [
        ["#1.3"],
        [15, 12, 2, 2],
        ["id", "symbol", "weight", *SAMPLES],
        ["dose", "na", "na", *range(12)],
        ["type", "na", "na", *"abc" * 4],
        *body("x", 7),
    ],
    "GEO series matrix": [
        ["!Series_title", '"The "odd" quote"'],
        [],
        ["!Sample_taxid_ch1", *['"9606"'] * 12],
        ["!series_matrix_table_begin"],
        [f'"{name}"' for name in ["ID_REF", *SAMPLES]],
        *body(),
        ["!series_matrix_table_end"],
    ],
    "featureCounts": [
        ['# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "genes.gtf"'],
        ["Geneid", "Chr", "Start", "End", "Strand", "Length", *SAMPLES],
        *body("1;1", LIST, LIST, "+;+", 600),
    ],
    "HTSeq": [["", *SAMPLES], *body(), ["__no_feature", *ONES], ["__ambiguous", *ONES]],
    "STAR": [["", *SAMPLES], ["N_unmapped", *ONES], ["N_noFeature", *ONES], *body()],
    "BIOM": [
        ["# Constructed from biom file"],
        ["#OTU ID", *SAMPLES, "taxonomy"],
        *body(after=["k__Bacteria; p__Firmicutes"]),
    ],
    "cBioPortal": [["Hugo_Symbol", "Entrez_Gene_Id", "Cytoband", *SAMPLES], *body(7157, "1p36")],
    "MaxQuant": [
        [*MAXQUANT, *named("Intensity ", "LFQ intensity "), "Reverse", "Potential contaminant"],
        ["REV__P1", LIST, 3.5, 12, *ONES, *ONES, "+", ""],
        *body(LIST, 50.5, 12, *ONES, after=["", ""]),
        ["CON__P2", LIST, 3.5, 12, *ONES, *ONES, "", "+"],
    ],
}
