"""Tell from a table's names whether its rows are features or samples."""

import re

_FEATURE = (
    "gene|probe(set)?|feature|transcript|isoform|exon|protein|peptide|symbol|metabolite|lipid|"
    "taxon|otu|asv|(mi|micro|m|lnc)rna|peak|cpg|snp|ensembl|entrez|refseq|uniprot|hgnc"
)
_SAMPLE = (
    "sample|subject|patient|participant|case|cell|obs|barcode|donor|animal|mouse|mice|rat|"
    "individual|person|volunteer|specimen|plant|strain|isolate"
)
FEATURE_CORNER = re.compile(rf"(?i:#?(.*[\W_])?({_FEATURE})s?[\W_]?(id|name|symbol|group)?s?$)")
SAMPLE_CORNER = re.compile(rf"(?i)#?({_SAMPLE})s?[\W_]?(id|name|no|nr|number|barcode)?s?$")
FEATURE_ID = (
    r"ENS[A-Z]*[GTP]\d{11}|[NX][MRP]_\d{6}|\w+_at$|ILMN_\d|cg\d{8}|rs\d{3}|[a-z]{3}-(mi[rR]|let)-|"
    r"chr\w+[:_-]\d+[_-]\d|FBgn\d|WBGene\d|AT[1-5]G\d{5}|[OPQ]\d[A-Z\d]{3}\d(;|-\d)|(OTU|ASV)_?\d"
)
_SAMPLE_ID = r"GSM\d{3}|[SED]R[RSX]\d{5}|TCGA[-.]\w\w|GTEX[-.]|[ACGT]{16}\b|.*\.bam$"
_SAMPLE_NAME = rf"(?i)(.*[\W_])?({_SAMPLE}|s|rep|ctrl|control|treated|wt|ko|tumou?r)[\W_]?\d"
# Large or well-known families, several of which turn up in nearly any list of gene symbols.
_GENE_FAMILY = re.compile(r"(?i)(ZNF|SLC|RP[LS]|TMEM|FAM|KRT|COL|CYP|CD|CDK|IL|CCL|SOX|TP|RAB)\d")


def lean_to_features(corner: str, down: list[str], across: list[str]) -> int:
    """Add up the signs that the rows are features, less those that they are samples.

    The corner cell is one sign only, since a table keeps it when it is transposed.
    """
    by_corner = bool(FEATURE_CORNER.match(corner)) - bool(SAMPLE_CORNER.match(corner))
    return by_corner + _signs(down) - _signs(across)


def _signs(names: list[str]) -> int:
    """Score the names of features above 0 and of samples below: 2 if they are unmistakable."""
    names = names[:: len(names) // 1000 + 1]

    def are(pattern: str) -> bool:
        return 2 * sum(bool(re.match(pattern, name)) for name in names) >= len(names) > 0

    n_families = len({match[1] for match in map(_GENE_FAMILY.match, names) if match})
    by_name = (n_families >= 3 or are(rf"(?i)({_FEATURE})[\W_]?\d")) - are(_SAMPLE_NAME)
    return 2 * ((n_families >= 8 or are(FEATURE_ID)) - are(_SAMPLE_ID)) or by_name
