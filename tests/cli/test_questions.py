import csv
import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cdmafs import CDMAFS
from cdmafs._cli._lists import find_groups
from cdmafs._input.containers import split
from cdmafs._input.samples import match_samples
from cdmafs.io._table.sheets import read_list

BOTH = "rna.csv protein.csv"


def names(selector, view):
    return set(selector.feature_names_[view][selector.selected_[view]])


def test_the_count_may_be_left_to_the_data(select, frames):
    outcome, selector = select(f"{BOTH} -d auto,2"), CDMAFS(["auto", 2]).fit(frames)
    assert set(outcome.features("rna")) == names(selector, 0)


def test_the_command_says_how_many_samples_it_matched(select, frames):
    frames["protein"][4:].to_csv("protein.csv")
    assert "matched 26 samples by ID in every view, of 30 in all" in select(f"{BOTH} -d 2").err
    np.save("protein.npy", frames["rna"])
    assert "matched 30 samples by position" in select("rna.csv protein.npy -d 2").err


@pytest.mark.parametrize(
    "text",
    [
        "r7\np5\n",
        "0\nr7\np5\n",
        '"","x"\n"1","r7"\n"2","p5"\n',
        "\ufeffgene\r\n r7 \r\n\r\np5",
        "T cell,B cell,NK\nr7,p5,r7\n,r7,\n",
        "type\tgene\nT cell\tr7\nB cell\tp5\n",
        "r7, p5\n",
        "view,feature,rank\nrna,r7,1\nprotein,p5,1\n",
    ],
)
def test_lists_name_features_with_or_without_their_views(select, frames, text):
    Path("list.txt").write_text(text, encoding="utf-8")
    assert [row["feature"] for row in select(f"{BOTH} -d 1 --include list.txt").rows] == [
        "r7",
        "p5",
    ]
    kept = {row["feature"] for row in select(f"{BOTH} -d 1.0 --exclude list.txt").rows}
    assert {*frames["rna"], *frames["protein"]} - kept == {"r7", "p5"}


def test_the_command_says_in_which_views_a_list_counts(select, frames):
    frames["protein"].rename(columns={"p5": "r7"}).to_csv("protein.csv")
    Path("in.txt").write_text("r7\nr2\n")
    Path("out.txt").write_text("r1\nr1\n")
    said = select(f"{BOTH} -d 3 --include in.txt --exclude out.txt").err
    assert "Included features: 2 of 'rna', 1 of 'protein'" in said
    assert "Excluded features: 1 of 'rna', 0 of 'protein'" in said
    Path("in.txt").write_text("rna,r7\nadt,p1\n")
    message = "line 2: no view is called 'adt'; the views are ['rna', 'protein']"
    assert message in select(f"{BOTH} -d 3 --include in.txt").error


def test_an_unknown_feature_gets_a_suggestion_and_a_list_is_not_overwritten(select, frames):
    Path("list.txt").write_text("r1\nR7\n")
    message = "list.txt: line 2: there is no feature 'R7'. Did you mean 'r7'?"
    assert message in select(f"{BOTH} -d 2 --include list.txt").error
    assert "is an input" in select(f"{BOTH} -d 2 --include list.txt -o list.txt").error


@pytest.mark.parametrize(
    "write",
    [
        lambda labels: labels[::-1].to_csv("b.csv"),
        lambda labels: labels[::-1].to_csv("b.csv", header=False, sep="\t"),
        lambda labels: (
            labels[::-1].to_frame("Batch").assign(age=1).to_csv("b.csv", index_label=False)
        ),
        lambda labels: labels[::-1].reset_index().to_csv("b.csv"),
        lambda labels: labels[::-1].reset_index().iloc[:, ::-1].to_csv("b.csv", index=False),
        lambda labels: labels[::-1].to_csv("b.csv", sep=" "),
        lambda labels: Path("b.csv").write_text(
            "Plan,,\n" + labels.to_frame("batch").assign(n=1).to_csv()
        ),
        lambda labels: labels.to_csv("b.csv", index=False),
        lambda labels: labels.to_csv("b.csv", index=False, header=False),
    ],
)
def test_batches_and_explain_give_what_the_estimator_does(select, frames, write):
    labels = pd.Series(list("xxy" * 10), frames["rna"].index, name="donor")
    write(labels)
    assert select(f"{BOTH} -d 3 --batches b.csv --explain why.csv").status == 0
    expected = CDMAFS(3).fit(frames, batches=labels).explain(frames)
    pd.testing.assert_frame_equal(pd.read_csv("why.csv"), expected, check_dtype=False, rtol=1e-4)


def test_features_without_names_are_explained_by_position(select, views):
    np.save("a.npy", views[0])
    kept = select("a.npy -d 2 --explain why.csv").features("a")
    rows = list(csv.DictReader(Path("why.csv").read_text().splitlines()))
    assert {row["represented_by"] for row in rows} == set(kept)
    assert [(row["feature"], row["q_value"]) for row in rows] == [(str(j), "NA") for j in range(8)]


def test_gaps_may_be_filled_with_the_least_value(select, frames):
    frames["rna"].iloc[::3, 2] = np.nan
    frames["rna"].to_csv("rna.csv")
    expected = names(CDMAFS(3, impute="min").fit(frames), 0)
    assert set(select(f"{BOTH} -d 3 --impute min").features("rna")) == expected


@pytest.mark.parametrize(("name", "first"), [("sample", 4), ("tag", 4), ("sample", 9)])
def test_row_numbers_give_way_to_numbered_samples_in_a_table_of_batches(tmp_path, name, first):
    (path := tmp_path / "b.csv").write_text(f'"",{name},batch\n1,{first},B\n2,3,B\n3,1,A\n4,2,A\n')
    samples = match_samples(split([pd.DataFrame(np.eye(4), list("1234"))]))
    assert find_groups(path, read_list(path), "batch", samples) == {
        str(first): "B",
        "3": "B",
        "1": "A",
        "2": "A",
    }


@pytest.mark.parametrize(
    "layout", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "index_label": False}]
)
def test_covariates_and_kinds_give_what_the_estimator_does(select, frames, rng, layout):
    table = pd.DataFrame(
        {"site": list("xxy" * 10), "age": rng.normal(size=30)}, frames["rna"].index
    )
    table[::-1].to_csv("c.csv", **layout)
    outcome = select(f"{BOTH} -d 3 --covariates c.csv --scaling coordinates,auto --explain why.csv")
    assert "View 'rna' holds coordinates." in outcome.err
    assert "View 'protein' holds measurements." in outcome.err
    fit = CDMAFS(3, scaling=["coordinates", "auto"]).fit(frames, covariates=table)
    pd.testing.assert_frame_equal(
        pd.read_csv("why.csv"), fit.explain(frames), check_dtype=False, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,age\ns00,1\ns01,2\ns02,old\n", "line 4, column 2 ('age'): 'old' is not a number"),
        ("id,age\na,1\nb,2\n", "no column holds the samples' IDs"),
        ("s00,1\ns01,2\n", "the first line must name the columns"),
        ("id,,age\ns00,a,1\n", "line 1 must name every column"),
        ("sep=,\nid,age,site\ns00,1,a\ns01,2,b\ns02,old,a\n", "line 5, column 2"),
        ("id\ns00\ns01\n", "no column beside"),
    ],
)
def test_an_unusable_table_of_covariates_is_refused(select, frames, text, message):
    Path("c.csv").write_text(text)
    assert message in select(f"{BOTH} -d 3 --covariates c.csv").error


def test_the_command_confirms_the_labels_batches_and_covariates(select, frames):
    table = frames["rna"][[]].assign(
        X=[7 * i % 31 for i in range(30)], site=list("ab") * 15, name=[f"n{i}" for i in range(30)]
    )
    table.to_csv("c.csv")
    table.assign(batch=list("pqq") * 10).to_csv("b.csv")
    table.assign(label=list("TB") * 15)[:28].to_csv("l.csv")
    said = select(f"{BOTH} -d 3 --labels l.csv --batches b.csv --covariates c.csv").err
    assert "  Labels, 2 in all: 'T' (14), 'B' (14); 2 sample(s) have none\n" in said
    assert "  Batches, 2 in all: 'q' (20), 'p' (10)\n" in said
    assert "  Covariates: 'X' (a score), 'site' (2 categories)\n" in said
    assert "column 'name' is text that never repeats, and is left out" in said


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/fd")
def test_batches_may_come_from_a_pipe(select, frames):
    source, sink = os.pipe()
    os.write(sink, b"a\nb\n" * 15)
    os.close(sink)
    said = select(f"{BOTH} -d 3 --batches /dev/fd/{source}").err
    os.close(source)
    assert "Batches, 2 in all" in said


def test_a_stock_list_may_name_features_that_the_data_lack(select, frames):
    Path("stock.txt").write_text("MT-CO1\nr2\nMT-ND1\n")
    assert "add --no-strict-exclude" in select(f"{BOTH} -d 1.0 --exclude stock.txt").error
    outcome = select(f"{BOTH} -d 1.0 --exclude stock.txt --no-strict-exclude")
    assert set(frames["rna"]) - set(outcome.features("rna")) == {"r2"}
    assert "2 name(s), such as 'MT-CO1', are not in the data" in outcome.err
    refusal = select(f"{BOTH} -d 3 --include stock.txt --no-strict-exclude").error
    assert "there is no feature 'MT-CO1'" in refusal


def test_batches_and_covariates_may_be_columns_of_obs(select, frames, rng):
    obs = pd.DataFrame(
        {"site": pd.Categorical([1, 1, 2] * 10), "age": rng.normal(size=30)}, frames["rna"].index
    )
    pytest.importorskip("anndata").AnnData(frames["rna"], obs).write_h5ad("a.h5ad")
    table = CDMAFS(3).fit(frames["rna"], covariates=obs).feature_table()
    for flags in "--covariates site,age", "--batches site --covariates age":
        assert select(f"a.h5ad -d 3 {flags}").features("a") == table["feature"][:3].tolist()


def test_counts_may_be_named_and_a_report_written(select, frames):
    outcome = select(f"{BOTH} -d protein=2,rna=4 --report page.html")
    assert (len(outcome.features("rna")), len(outcome.features("protein"))) == (4, 2)
    assert all(float(row["gain"]) > 0 for row in outcome.rows if row["rank"] == "1")
    assert "4 of 8 features" in (page := Path("page.html").read_text("utf-8"))
    assert re.search("The report's verdict: (.+)[.]", outcome.err)[1] in page
    assert "-d names 'adt'" in select(f"{BOTH} -d adt=2").error
    assert "is an input" in select(f"{BOTH} -d 2 --report rna.csv").error


@pytest.mark.parametrize("name", ["None", "none", "null", "Na"])
def test_a_group_may_be_called_none(select, frames, name):
    frames["rna"][[]].assign(arm=[name, name, "drug"] * 10).to_csv("b.csv")
    for flag in "--labels", "--batches":
        assert f"2 in all: {name!r} (20), 'drug' (10)\n" in select(f"{BOTH} -d 2 {flag} b.csv").err
    assert "'arm' (2 categories)" in select(f"{BOTH} -d 2 --covariates b.csv").err


@pytest.mark.parametrize("save", [pd.DataFrame.to_excel, pd.DataFrame.to_parquet])
def test_lists_and_labels_may_be_in_any_kind_of_table(select, frames, save):
    suffix = "xlsx" if save is pd.DataFrame.to_excel else "parquet"
    save(frames["rna"][[]].assign(batch=[1, 1, 2] * 10)[::-1], f"b.{suffix}")
    save(pd.DataFrame({"T": ["r7", "r1"], "B": ["p5", None]}), f"markers.{suffix}")
    said = select(f"{BOTH} -d 2 --batches b.{suffix} --include markers.{suffix}").err
    assert "Batches, 2 in all: '1' (20), '2' (10)" in said
    assert "Included features: 2 of 'rna', 1 of 'protein'" in said


def test_a_listed_name_may_hold_a_delimiter(select, frames):
    frames["rna"].rename(columns={"r1": "P1;P2", "r2": "P3;P4"}).to_csv("rna.csv")
    Path("list.txt").write_text("P1;P2\nP3;P4\nr5\n")
    assert set(select("rna.csv -d 3 --include list.txt").features("rna")) == {
        "P1;P2",
        "P3;P4",
        "r5",
    }
