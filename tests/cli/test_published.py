"""Tables as the field publishes them, and how their orientation is settled."""

import csv
from pathlib import Path

import pytest

from tests.published import COUNTS, GENES, MAXQUANT, SAMPLES, TABLES, as_text, body, named


def save(name, rows, delimiter="\t"):
    Path(name).write_text(as_text(rows, delimiter))


def reduced(name):
    with Path("out", name).open() as file:
        return list(csv.reader(file))


EXPECTED = [[str(cell) for cell in row] for row in [["feature", *SAMPLES], *body()]]


@pytest.mark.parametrize("flag", ["", "--features-in-rows"])
@pytest.mark.parametrize("delimiter", ["\t", ","])
@pytest.mark.parametrize("kind", TABLES)
def test_a_known_format_needs_no_flag_and_is_named(select, kind, delimiter, flag):
    save("a.txt", TABLES[kind], delimiter)
    outcome = select(f"a.txt -d 1.0 --reduced out {flag}")
    assert sorted(outcome.features("a")) == sorted(GENES)
    assert reduced("a.csv") == EXPECTED
    assert kind in outcome.err
    assert "warning: a.txt" not in outcome.err


@pytest.mark.parametrize("kind", ["GCT 1.3", "featureCounts", "MaxQuant"])
def test_a_format_is_known_in_a_workbook_too(select, kind):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in TABLES[kind]:
        book.active.append([cell if isinstance(cell, str) else float(cell) for cell in row])
    book.save("a.xlsx")
    assert sorted(select("a.xlsx -d 1.0").features("a")) == sorted(GENES)


@pytest.mark.parametrize("kind", ["cBioPortal", "featureCounts", "MaxQuant"])
def test_the_columns_may_be_rearranged(select, kind):
    save("a.txt", [[*row[:1], *row[:0:-1]] for row in TABLES[kind]])
    assert "12 samples: 'GSM111'" in select("a.txt -d 2").err


def test_a_format_is_known_after_r_or_pandas_has_saved_it(select):
    header, *rows = TABLES["cBioPortal"]
    save(
        "a.txt", [["# Hugo_Symbol", "its name"], header, *([i, *r] for i, r in enumerate(rows, 1))]
    )
    header, *rows = TABLES["MaxQuant"]
    pytest.importorskip("pandas").DataFrame(rows, columns=header).to_parquet("a.parquet")
    for name in "a.txt", "a.parquet":
        outcome = select(f"{name} -d 1.0")
        assert sorted(outcome.features("a")) == sorted(GENES)
        assert "read 12 samples" in outcome.err


def test_numbers_that_match_by_chance_turn_no_table(select):
    save("a.tsv", table("id", range(1, 13), range(101, 116)))
    save("b.tsv", table("sample", range(1, 13), range(1, 16)))
    assert "--features-in-rows" in select("a.tsv b.tsv -d 2 --header").error


def test_the_command_says_what_it_read_and_left_out(select):
    save("a.txt", TABLES["MaxQuant"])
    assert select("a.txt -d 2").err.splitlines()[2:5] == [
        "    12 samples: 'GSM100', 'GSM101', 'GSM102', ...",
        "    15 features: 'G0', 'G1', 'G2', ...",
        "    left out: decoys and contaminants (2), 'Peptide IDs', 'Score', 'Intensity', "
        + ", ".join(map(repr, named("Intensity ")[:4]))
        + ", ...",
    ]


@pytest.mark.parametrize(
    ("header", "flag", "first"),
    [
        ([*MAXQUANT, *named("Intensity ")], "", "GSM100"),
        ([*MAXQUANT, *named("Reporter intensity corrected 1 ")], "", "1 GSM100"),
        ([*MAXQUANT, *named("Reporter intensity 1 ")], "", "1 GSM100"),
        ([*MAXQUANT, *(f"Intensity {name}" for name in "ABCDEFGHIJKL")], "", "A"),
        ([*MAXQUANT, *(f"Intensity {sex} {i}" for sex in "FM" for i in range(6))], "", "F 0"),
        ([*MAXQUANT, *(f"Intensity {dose} {i}" for dose in "LH" for i in range(6))], "", "L 0"),
        (
            ["Protein IDs", "Score", "Intensity H", "Intensity 0"]
            + [f"Intensity {channel} {i}" for channel in "LH" for i in range(6)],
            "",
            "L 0",
        ),
        (["X", "Gene ID", "ID_REF", "weight", *SAMPLES], "", "GSM100"),
        (["Hugo_Symbol", "Locus ID", "Entrez_Gene_Id", "Cytoband", *SAMPLES], "", "GSM100"),
        ([*MAXQUANT, *named("iBAQ ")], "--sample-columns=iBAQ.GSM(.+)", "100"),
        (["tag", "a", "b", "c", *named("x")], "--sample-columns=^x", "xGSM100"),
    ],
)
def test_the_samples_are_the_columns_that_match(select, header, flag, first):
    save("a.txt", [header, *body(1, 2.5, 3)])
    assert f"12 samples: {first!r}" in select(f"a.txt -d 2 {flag}").err
    assert "matches no column" in select("a.txt -d 2 --sample-columns nothing").error


def test_a_repeated_or_absent_symbol_gains_its_id(select):
    rows = [[name, 70 + 3 * i, *COUNTS[i]] for i, name in enumerate(["A", "B", "A", ""])]
    save("a.txt", [["Hugo_Symbol", "Entrez_Gene_Id", *SAMPLES], *rows])
    assert sorted(select("a.txt -d 1.0").features("a")) == ["79", "A", "A|76", "B"]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (TABLES["GCT 1.2"][:-1], "GCT 1.2 declares the shape (15, 12), but has (14, 12)"),
        ([["#1.3"], *TABLES["GCT 1.2"][1:]], "GCT 1.3 needs a line of sizes"),
        (TABLES["GEO series matrix"][:5], "GEO series matrix, but it holds no table"),
        ([["N_unmapped", 5, 5, 5], *(row[:4] for row in body())], "STAR's counts for one sample"),
        ([*(row[:2] for row in body()), ["__no_feature", 5]], "HTSeq's counts for one sample"),
        ([row[:7] for row in TABLES["featureCounts"]], "featureCounts' output for one sample"),
        ([["Hugo_Symbol", "Start", "Tumor_Sample_Barcode"], ["A", 5, "s"]], "list of mutations"),
    ],
)
def test_a_format_that_cannot_be_used_is_refused_by_name(select, rows, cause):
    save("a.txt", rows)
    assert cause in select("a.txt -d 2").error


OWN, ENSEMBL = [f"s{j}" for j in range(12)], [f"ENSG{i:011}" for i in range(15)]
LETTERS, DONORS = list("ABCDEFGHIJKL"), [f"donor_{i}" for i in range(15)]
SYMBOLS = [
    f"{stem}{i}" for i in (1, 2) for stem in ["ZNF", "SLC", "RPL", "KRT", "COL", "CD", "IL", "SOX"]
][:15]


def table(corner, across=OWN, down=GENES):
    return [[corner, *across], *([name, *row] for name, row in zip(down, COUNTS, strict=True))]


VISITS = [f"P{10001 + i // 2}-{i % 2 + 1}" for i in range(15)]


@pytest.mark.parametrize(
    ("rows", "n_samples"),
    [
        (table("", across=LETTERS, down=ENSEMBL), 12),
        (table("sample", across=SAMPLES, down=SYMBOLS), 12),
        (table("Hugo_Symbol", down=[f"TCGA-AA-{i}" for i in range(15)]), 15),
        (table("gene", across=ENSEMBL[:12]), 15),
        (table("sample", across=LETTERS), 15),
        (table("", LETTERS, DONORS), 15),
        (table("", LETTERS, range(15)), 15),
    ],
)
def test_names_that_say_what_they_are_settle_the_orientation(select, rows, n_samples):
    save("a.tsv", rows)
    assert f"read {n_samples} samples" in select("a.tsv -d 2").err


@pytest.mark.parametrize(
    "rows",
    [
        table("id", LETTERS, VISITS),
        table("", LETTERS, SYMBOLS),
        table("", LETTERS, range(7000, 8500, 100)),
        table("gene_id"),
        table("sample"),
        table("gene", LETTERS, DONORS),
        table("Hugo_Symbol", LETTERS, DONORS),
        table("id", across=ENSEMBL[:12], down=ENSEMBL),
    ],
)
def test_a_table_that_may_lie_either_way_needs_a_flag(select, rows):
    save("a.tsv", rows)
    assert "--rows samples or --features-in-rows" in select("a.tsv -d 2").error
    for flag, count in ("--features-in-rows", 12), ("--rows samples", 15):
        assert f"read {count} samples" in select(f"a.tsv -d 2 {flag}").err


@pytest.mark.parametrize("flag", ["--labels", "--batches", "--covariates"])
@pytest.mark.parametrize("rows", [table("gene", LETTERS), table("gene", LETTERS, SYMBOLS)])
def test_a_file_about_the_samples_shows_which_they_are(select, flag, rows):
    save("a.tsv", rows)
    for ids in LETTERS, [row[0] for row in rows[1:]]:
        save("b.tsv", [["id", "kind"], *([name, "xy"[i % 2]] for i, name in enumerate(ids))])
        said = select(f"a.tsv -d 2 {flag} b.tsv").err
        assert f"{len(ids)} samples: {ids[0]!r}" in said
        assert "--features-in-rows" not in said


def test_another_table_shows_which_are_the_samples(select):
    save("a.tsv", table("gene", LETTERS))
    save("same_columns.tsv", table("protein", LETTERS, [f"P{i}" for i in range(15)]))
    save("same_rows.tsv", table("sample", [f"P{j}" for j in range(12)]))
    for other, count in ("same_columns.tsv", 12), ("same_rows.tsv", 15):
        said = select(f"a.tsv {other} -d 2").err
        assert f"matched {count} samples by ID in every view, of {count}" in said
        assert "--features-in-rows" not in said


def test_tables_that_share_both_axes_are_not_matched_silently(select):
    save("a.tsv", table("", LETTERS))
    save("b.tsv", table("", LETTERS))
    assert "--features-in-rows" in select("a.tsv b.tsv -d 2").error


def test_the_heading_sample_does_not_make_samples_of_a_genome(select):
    save("a.tsv", [["sample", *LETTERS], *([f"Zm{i}", *COUNTS[i % 15]] for i in range(1005))])
    assert "--features-in-rows" in select("a.tsv -d 2").error


def test_a_sample_that_is_named_like_an_annotation_can_be_kept(select):
    names = ["start", *OWN[1:]]
    save("a.tsv", table("gene", names))
    said = select("a.tsv -d 2 --features-in-rows").err
    assert "read 11 samples" in said
    assert "pass --sample-columns ." in said
    assert "12 samples: 'start'" in select("a.tsv -d 2 --sample-columns .").err
    save("a.gct", [["#1.2"], [15, 12], ["Name", "Description", *names], *body("na")])
    assert "12 samples: 'start'" in select("a.gct -d 2").err


MAXQUANT_HEADER, *MAXQUANT_ROWS = TABLES["MaxQuant"]
REWORKED = {
    "HTSeq after R": [*TABLES["HTSeq"][:-2], ["X__no_feature", *[1] * 12]],
    "BIOM with confidence": [["#OTU ID", *SAMPLES, "confidence"], *body(after=[0.9])],
    "featureCounts by exon": [
        ["Geneid", "Chr", "Start", "End", "Strand", "Length", "exon_number", *SAMPLES],
        *body(1, 5, 9, "+", 5, 2),
    ],
    "MaxQuant without flags": [row[:-2] for row in TABLES["MaxQuant"]],
    "MaxQuant by majority": [["Majority protein IDs", *MAXQUANT_HEADER[1:]], *MAXQUANT_ROWS],
    "MaxQuant after Perseus": [MAXQUANT_HEADER, ["#!{Type}T", *"E" * 29], *MAXQUANT_ROWS],
    "MaxQuant with totals": [*TABLES["MaxQuant"], ["Total", "", 1, 1, *[9999] * 24, "", ""]],
    "MaxQuant rearranged": [
        ["Score", "Majority protein IDs", "Protein IDs", *named("Intensity ")],
        *([5, "P1", *row] for row in body()),
    ],
    "GCT with remarks": [
        *TABLES["GCT 1.2"][:2],
        [*TABLES["GCT 1.2"][2], "Remarks"],
        *body("na", after=["checked"]),
    ],
    "filtered in R": [
        ["X", "ID_REF", *SAMPLES],
        *([40 - 2 * i, *row] for i, row in enumerate(body())),
    ],
    "GEO with line ends in its notes": [
        ["!Sample_x", *['"a\r"'] * 12],
        *TABLES["GEO series matrix"],
    ],
    "GCT with stray quotes": [*TABLES["GCT 1.2"][:3], *body('"5 UTR')],
    "GEO with a fold change": [["ID_REF", *SAMPLES, "logFC"], *body(after=[0.5])],
    "closing comment": [["gene", *SAMPLES], *body(), ["#end of file"]],
}


@pytest.mark.parametrize("kind", REWORKED)
def test_a_format_is_read_after_other_tools_have_reworked_it(select, kind):
    save("a.txt", REWORKED[kind])
    assert select("a.txt -d 1.0 --reduced out").status == 0
    assert reduced("a.csv") == EXPECTED


def test_files_may_lie_different_ways(select):
    save("a.tsv", table("", LETTERS))
    save("b.tsv", table("", LETTERS, [f"P{i}" for i in range(15)]))
    save("c.tsv", list(zip(*table("sample", LETTERS), strict=True)))
    assert "--features-in-rows" in select("a.tsv b.tsv -d 2").error
    for words in "a.tsv c.tsv", "a.tsv b.tsv c.tsv --rows features,features,samples":
        assert "matched 12 samples by ID in every view, of 12" in select(f"{words} -d 2").err
    with pytest.raises(SystemExit, match="2"):
        select("a.tsv b.tsv c.tsv -d 2 --rows auto,auto")


def test_each_file_has_its_own_imputation(select, frames):
    from cdmafs import CDMAFS

    for name, frame in frames.items():
        frame.iloc[::3, ::2] = frame.iloc[1::3, 1::2] = None
        frame.to_csv(f"{name}.csv")
    outcome = select("rna.csv protein.csv -d 3 --impute min,mean")
    fits = [CDMAFS(3, impute=how).fit(frames) for how in (["min", "mean"], "min", "mean")]
    gains = [[f"{gain:.6g}" for own in fit.gains_ for gain in own if gain] for fit in fits]
    assert sorted(row["gain"] for row in outcome.rows) == sorted(gains[0])
    assert gains[1] != gains[0] != gains[2]
    assert "protein.csv" in select("rna.csv protein.csv -d 3 --impute min,none").error


def test_points_that_group_thousands_need_a_flag(select):
    rows = [[name, *(f"{x:,}".replace(",", ".") for x in row)] for name, *row in body()]
    save("a.txt", [["gene", *SAMPLES], *rows])
    assert "--decimal" in select("a.txt -d 2").error
    select("a.txt -d 1.0 --decimal , --reduced out")
    assert reduced("a.csv") == EXPECTED
    save("a.txt", [["gene", *SAMPLES], *([g, *(f"{x / 99:.3f}" for x in r)] for g, *r in body())])
    assert select("a.txt -d 2").status == 0


@pytest.mark.parametrize("name", ["views=1", "it's views=1", "a n_features_to_select"])
def test_a_message_leaves_the_users_names_alone(select, name):
    save("a.tsv", [["sample", name], ["a", "x"], ["b", 2], ["c", 3]])
    assert f"({name!r})" in select("a.tsv -d 1").error
    save(f"{name}.tsv", table("sample", LETTERS))
    assert (
        f"error: {name}.tsv: the file is given twice" in select("-d 1", *[f"{name}.tsv"] * 2).error
    )
    assert "but -d asks" in select("-d 99", f"{name}.tsv").err
