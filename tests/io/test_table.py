import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdmafs.io._table import TableOptions, read_table

NAMES = ["mass", "größe", "count"]
IDS = ["a", "b", "c", "d"]
VALUES = [[1.5, -0.25, 3], [1234.5, 0.5, 0], [0.75, 2, 3], [-4, 8.125, 1]]
HEADER = "sample,mass,größe,count\n"
BODY = "a,1.5,-0.25,3\nb,1234.5,0.5,0\nc,0.75,2,3\nd,-4,8.125,1\n"
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def without_ids(text):
    return re.sub(r"(?m)^\w+,", "", text)


def with_ids(ids, corner="sample"):
    lines = zip([corner, *ids], without_ids(CLEAN).splitlines(), strict=True)
    return "".join(f"{name},{line}\n" for name, line in lines)


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        path = tmp_path / "view.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, TableOptions(**options)).as_view()

    return save_and_read


def assert_view(view, names=NAMES, ids=IDS):
    assert_array_equal(view.values, VALUES)
    assert (view.feature_names, view.sample_ids) == (names, ids)


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "a line break in a title": f'"Results,\nsecond run",,,\n{CLEAN}',
    "closing comment": CLEAN + "# the end\n",
    "bars": CLEAN.replace(",", "|"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\N{NO-BREAK SPACE}234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Results, second run\n\n" + CLEAN,
    "padded title": "Results,,,\nSamples,4,,\n,,,\n" + CLEAN,
    "title that is a year": "2024\n" + CLEAN,
    "title as wide as the table": "Mass, size, and counts\n" + CLEAN,
    "group names": ",body,,other\n" + CLEAN,
    "blank rows": CLEAN.replace("\nb", "\n\n  \n,,,\nb") + ",,,\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below the header": HEADER + BODY.replace("\n", ",\n"),
    "trailing separator in the header": HEADER.replace("\n", ",\n") + BODY,
    "R's short header": CLEAN.removeprefix("sample,"),
    "R's short header below a title": "Results\n" + CLEAN.removeprefix("sample,"),
    "empty corner": CLEAN.removeprefix("sample"),
    "IDs last": re.sub(r"(?m)^(\w+),(.*)", r"\2,\1", CLEAN),
    "row numbers before the IDs": "".join(
        f"{i or ''},{line}" for i, line in enumerate(CLEAN.splitlines(keepends=True))
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME_TABLE)
def test_a_table_as_people_save_it_reads_like_a_clean_one(read, form):
    assert_view(read(SAME_TABLE[form]))


@pytest.mark.parametrize("title", ["", "Results\n", "Results,,\n"])
def test_header_and_ids_are_optional(read, title):
    assert_view(read(title + BODY), names=None)
    assert_view(read(title + without_ids(CLEAN)), ids=None)
    assert_view(read(title + without_ids(BODY)), names=None, ids=None)


def test_numpy_text_files_are_read_with_their_header(read):
    assert_view(read("# " + without_ids(CLEAN).replace(",", " ")), ids=None)


def test_a_table_may_have_one_column(read):
    view = read("mass\n1.5\n2.5\n")
    assert (view.feature_names, view.values.tolist()) == (["mass"], [[1.5], [2.5]])


def test_a_legacy_code_page_is_read_with_a_warning_unless_it_is_named(read):
    with pytest.warns(UserWarning, match="read as cp1252.*--encoding"):
        assert_view(read(CLEAN.encode("cp1252")))
    assert_view(read(CLEAN.encode("cp850"), encoding="cp850"))
    assert_view(read(CLEAN.encode("utf-16-be"), encoding="utf-16-be"))


@pytest.mark.parametrize("name", ["µg TNFα", "IL-1β", "基因", "Ген", "°C ±"])  # noqa: RUF001
def test_utf_8_is_never_taken_for_a_code_page(read, name):
    assert read(CLEAN.replace("größe", name)).feature_names[1] == name


@pytest.mark.parametrize(
    ("corner", "ids"),
    [
        ("patient_id", ["907", "12", "455", "31"]),
        ("PatientID", ["907", "12", "455", "31"]),
        ("", ["0", "1", "2", "3"]),
        ("id", ["007", "012", "1e5", "NA"]),
        ("mouse", ["103", "101", "102", "104"]),
        ("mouse", ["7", "x1", "x2", "x3"]),
        ("day", ["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-04"]),
    ],
)
def test_an_id_column_is_never_a_feature(read, corner, ids):
    assert_view(read(with_ids(ids, corner)), ids=ids)


@pytest.mark.parametrize("ids", [["sample", *"1234"], ["ID", *"7294"]])
def test_numeric_ids_need_not_come_first(read, ids):
    lines = zip(without_ids(CLEAN).splitlines(), ids, strict=True)
    assert_view(read("\n".join(map(",".join, lines))), ids=ids[1:])


def test_a_first_column_that_may_be_ids_needs_a_flag(read):
    ids = ["907", "12", "455", "31"]
    table = with_ids(ids, "tag").replace(",3\n", ",3.5\n")
    with pytest.raises(ValueError, match=r"column 1 .*--id-column or --no-id-column"):
        read(table)
    assert read(table, id_column="tag").sample_ids == read(table, id_column="1").sample_ids == ids
    assert read(table, id_column=False).feature_names == ["tag", *NAMES]


def test_a_column_of_counts_without_repeats_is_a_feature(read):
    table = "a,b\n" + "".join(f"{i * 37 % 101},{max(i, 1) * 53 % 101}\n" for i in range(30))
    assert read(table).feature_names == ["a", "b"]


def test_tabs_between_decimal_commas_are_not_taken_for_thousands(read):
    assert read("1,5\t2,5\t3,5\n4,5\t5,5\t6,5\n").values[1].tolist() == [4.5, 5.5, 6.5]


def test_counts_of_a_word_like_patient_are_a_feature(read):
    assert read("cure,patient\n0,1\n2,1\n0,0\n").feature_names == ["cure", "patient"]


@pytest.mark.parametrize("header", ["sample,400,410,420", ",400,410,420", "400,410,420", "x,0,1,2"])
def test_column_names_may_be_numbers(read, header):
    assert_view(read(f"{header}\n{BODY}"), names=header.split(",")[-3:])


def test_a_first_row_that_may_be_names_needs_a_flag(read):
    table = "400,410,420\n" + without_ids(BODY)
    with pytest.raises(ValueError, match=r"line 1 .*--header or --no-header"):
        read(table)
    assert_view(read(table, header=True), names=["400", "410", "420"], ids=None)
    assert read(table, header=False).values.shape == (5, 3)


def test_a_mark_that_may_group_thousands_needs_a_flag(read):
    table = "x\ty\n1,234\t5\n7\t5\n"
    with pytest.raises(ValueError, match=r"1,234 .*--decimal"):
        read(table)
    assert [read(table, decimal=mark).values[0, 0] for mark in ".,"] == [1234, 1.234]


@pytest.mark.parametrize(
    ("table", "note"),
    [
        (CLEAN.replace("\n", ",wild\n").replace("wild", "type", 1), r"column 5 \('type'\)"),
        (CLEAN + "Total,1232.75,10.375,7\n", r"\['Total'\] are left out"),
        (CLEAN + "All,1232.75,10.375,7\n", "line 6 holds the column totals"),
        (CLEAN + "\nSource: our lab,,,\n", "line 7 .* has no values"),
        (CLEAN + "Source: our lab\n", "line 6 .* has no values"),
    ],
)
def test_what_is_not_data_is_left_out_with_a_warning(read, table, note):
    with pytest.warns(UserWarning, match=note):
        assert_view(read(table))


def test_features_may_be_in_rows(read):
    view = read(CLEAN, features_in_rows=True)
    assert_array_equal(view.values.T, VALUES)
    assert (view.feature_names, view.sample_ids) == (IDS, NAMES)


@pytest.mark.parametrize("blank", ["NA,NA,NA", ",,"])
def test_a_whole_sample_may_be_missing(read, blank):
    view = read(CLEAN.replace("1.5,-0.25,3", blank))
    assert_array_equal(view.values, [[np.nan] * 3, *VALUES[1:]])


def test_a_long_table_is_read_to_its_end(read, rng):
    values = rng.normal(size=(120, 1000))
    table = "\n".join(",".join(map(repr, row)) for row in values.tolist())
    assert_array_equal(read(table, is_exact=True).values, values)
    assert_allclose(read(table).values, values, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "the file is empty"),
        (HEADER, "no rows of numbers"),
        (CLEAN.replace("0.5,0", "high,0"), r"line 3, column 3 \('größe'\): 'high' is not a number"),
        (CLEAN.replace("1.5", "#DIV/0!"), r"line 2, column 2 \('mass'\): '#DIV/0!' is not"),
        (without_ids(BODY).replace("1.5", "oops"), "line 1, column 1: 'oops' is not a number"),
        (re.sub(r"(\d)\n", r"\1%\n", CLEAN), "line 2, column 4 .*'3%' is not a number"),
        (EUROPEAN.replace("0,75", "0.75"), "line 4, column 2 .*'0.75' is not a number"),
        (HEADER + ",g,cm,n\n" + BODY, "line 2, column 2 .*'g' is not a number"),
        (CLEAN[:-3], "line 5 has 3 field"),
        (CLEAN.replace("2,3", "2,3,9"), "line 4: column 5 has no name"),
        (BODY.replace(",-0.25,3", ""), "line 1 has 2 field"),
        (CLEAN.replace("count", "count,extra"), "line 2 has 4 field"),
        (without_ids(CLEAN).removeprefix("mass,"), "line 2: column 3 has no name"),
        (CLEAN.replace("\nc", '\n"c'), "line 4 has a misplaced or unclosed quote"),
        (with_ids(["a", "", "c", "d"]), "line 3 has no sample ID"),
        (b"PK\x03\x04\x14\0\0\0\x08", r"binary file"),
        (b"a,b\n1,\0\n", "binary file"),
        (CLEAN.encode().replace(b"b", b"\x81"), "--encoding"),
        (gzip.compress(CLEAN.encode())[:-9], "the file is damaged"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value[-25:],
)
def test_a_fault_is_reported_with_its_file_and_place(read, table, message):
    with pytest.raises(ValueError, match=rf"view\.csv: .*{message}"):
        read(table)


def test_a_column_that_counts_upwards_is_a_feature_unless_it_comes_first(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("id,a,dose,b\nx,0.5,1,2\ny,0.1,2,7\nz,0.2,3,7\n")
    assert read_table(path, TableOptions()).as_view().feature_names == ["a", "dose", "b"]
    path.write_text("dose,a,id\n1,0.5,x\n2,0.1,y\n3,0.2,z\n")
    assert read_table(path, TableOptions()).as_view().feature_names == ["dose", "a"]
    path.write_text("dose,a\n1,0.5\n2,0.1\n3,0.2\n")
    with pytest.raises(ValueError, match="--id-column or --no-id-column"):
        read_table(path, TableOptions())


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (",sample,a\n7,x,0.5\n2,y,0.1\n4,z,0.2\n", {}),
        (",sample,a\n7,x,0.5\n2,y,0.1\n4,z,0.2\n", {"id_column": "sample"}),
        ('"","X","id","a"\n"1",2,"x",0.5\n"2",1,"y",0.1\n"3",3,"z",0.2\n', {}),
        ("id,a\nx,0.5\ny,0.1\nz,0.2\nMean,0.27\n", {}),
        (
            "Geneid,Chr,Start,End,Length,x,y,z,Total\na,chr1,5,9,4,0.5,0.1,0.2,0.8\n",
            {"features_in_rows": True},
        ),
    ],
)
def test_row_numbers_summaries_and_annotations_are_neither_ids_nor_data(tmp_path, text, options):
    (tmp_path / "a.csv").write_text(text)
    view = read_table(tmp_path / "a.csv", TableOptions(**options)).as_view()
    assert (view.sample_ids, view.feature_names) == (["x", "y", "z"], ["a"])
    assert view.values.tolist() == [[0.5], [0.1], [0.2]]


def test_numbers_beside_a_heading_are_not_silently_data(tmp_path):
    path, body = tmp_path / "a.csv", ",107,101,104\nTP53,3,1,9\nACTB,7,2,5\n"
    path.write_text(f"Symbol{body}")
    assert read_table(path, TableOptions(features_in_rows=True)).as_view().sample_ids == [
        "107",
        "101",
        "104",
    ]
    path.write_text(f"Analyte{body}")
    with pytest.raises(ValueError, match="--header or --no-header"):
        read_table(path, TableOptions()).as_view()


@pytest.mark.parametrize(
    ("table", "line"),
    [
        (CLEAN.replace("\nc", '\n# "x,9,9,9\nc'), 4),
        (HEADER + "# x,9,9,9\n" + BODY, 2),
        ("# " + HEADER + "# x,9,9,9\n" + BODY, 2),
    ],
)
def test_a_comment_below_the_header_is_left_out(read, table, line):
    with pytest.warns(UserWarning, match=f"line {line} starts with '#', and is left out"):
        assert_view(read(table))


def count_table(rng, names, width):
    counts = rng.poisson(rng.lognormal(5, 1, (len(names), width)))
    return "".join(f"{n},{','.join(map(str, row))}\n" for n, row in zip(names, counts, strict=True))


@pytest.mark.filterwarnings("error")
def test_numbered_samples_in_a_header_are_recognised_or_doubted(read, rng):
    body = ",1041,1007,1112\n" + count_table(rng, [f"G{i}" for i in range(20)], 3)
    for corner in ("miRNA", "OTU", "ENSEMBL", "Transcripts"):
        assert read(corner + body, features_in_rows=True).sample_ids == ["1041", "1007", "1112"]
    with pytest.raises(ValueError, match=r"line 1 .*--header"):
        read("KO" + body, features_in_rows=True)
    assert read("KO" + body, header=False).shape == read("G99" + body).shape == (21, 3)


@pytest.mark.filterwarnings("error")
def test_numbered_samples_beside_counts_are_recognised_or_doubted(read, rng):
    ids = 100 + rng.permutation(900)[:30]
    body = ",g1,g2,g3\n" + count_table(rng, ids, 3)
    assert read("animal" + body).sample_ids == list(map(str, ids))
    for table in (
        "tag" + body,
        "g0,g1,g2,g3\n" + count_table(rng, 100 + rng.permutation(40)[:30], 3),
    ):
        with pytest.raises(ValueError, match="column 1 may hold IDs"):
            read(table)
    assert read("g0" + body).shape == read("tag" + body, id_column=False).shape == (30, 4)


def test_a_second_column_of_ids_is_not_silently_a_feature(read):
    body = ",well,a\n1,B2,0.5\n2,A1,0.1\n3,C1,0.2\n"
    for first, options, ids, other in [
        ("sample", {}, ["1", "2", "3"], "well"),
        ("sample", {"id_column": "well"}, ["B2", "A1", "C1"], "sample"),
        ("No.", {}, ["B2", "A1", "C1"], "No."),
    ]:
        with pytest.warns(UserWarning, match=f"'{other}'.* left out"):
            view = read(first + body, **options)
        assert (view.sample_ids, view.feature_names) == (ids, ["a"])
    with pytest.warns(UserWarning, match=r"'donor_id'\) .* left out"):
        assert read("id,donor_id,a\nx,7,0.5\ny,7,0.1\nz,9,0.2\n").feature_names == ["a"]


@pytest.mark.parametrize("cell", ["NA", "", "na", "None", " n/a "])
def test_a_column_may_be_mostly_missing(read, cell):
    view = read("id,a,b\n" + "".join(f"s{i},{i}.5,{cell if i < 299 else 7}\n" for i in range(300)))
    assert_array_equal(view.values[:, 1], [np.nan] * 299 + [7])


def test_a_decimal_comma_may_first_appear_far_down(read):
    for mark in "\t;":
        rows = "".join(f"s{i};1;{0 if i < 299 else '2,5'}\n" for i in range(300))
        assert read(f"id;a;b\n{rows}".replace(";", mark)).values[-1].tolist() == [1, 2.5]


def test_a_name_may_span_two_lines(read):
    assert_view(read(CLEAN.replace("mass", '"mass\n(g)"')), names=["mass\n(g)", *NAMES[1:]])


def test_a_no_break_space_in_a_name_is_a_space(read):
    view = read(CLEAN.replace("mass", "dry\xa0mass").replace("\na,", "\na\xa01,"))
    assert (view.feature_names[0], view.sample_ids[0]) == ("dry mass", "a 1")


def test_two_stray_quotes_swallow_no_rows(read):
    with pytest.raises(ValueError, match="line 2 has a misplaced"):
        read(CLEAN.replace("\na", '\n"a').replace("\nc", '\n"c'))
