import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from cdmafs import CDMAFS, __version__, _cli
from cdmafs._cli import main
from cdmafs._fit.settings import SCALINGS
from cdmafs.io import load_mat

BOTH = "rna.csv protein.csv -d 3"


def ranked(selector, view):
    """The selected columns, best first."""
    return np.argsort(selector.ranking_[view])[: len(selector.selected_[view])]


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def test_the_module_runs_and_tells_its_version():
    command = [sys.executable, "-m", "cdmafs", "--version"]
    assert subprocess.check_output(command, text=True) == f"cdmafs {__version__}\n"


@pytest.mark.parametrize(("flag", "build"), [("", CDMAFS), ("--paper", CDMAFS.paper)])
def test_the_command_prints_what_the_estimator_selects(select, frames, flag, build):
    outcome, selector = select(f"{BOTH} {flag}"), build(3).fit(frames)
    assert outcome.out.startswith("view,feature,rank,score,gain\n")
    assert [row["rank"] for row in outcome.rows] == list("123123")
    assert float(outcome.rows[0]["score"]) == pytest.approx(selector.scores_[0].max(), rel=1e-5)
    for i, (name, frame) in enumerate(frames.items()):
        assert outcome.features(name) == list(frame.columns[ranked(selector, i)])


def test_tables_are_matched_by_id_like_data_frames(select, frames):
    frames = {"rna": frames["rna"][::-1], "protein": frames["protein"][4:]}
    for name, frame in frames.items():
        frame.to_csv(f"{name}.csv")
    expected = frames["protein"].columns[ranked(CDMAFS(3).fit(frames), 1)]
    assert select(BOTH).features("protein") == list(expected)


def test_features_in_rows_give_the_same_result(select, frames):
    expected = select(BOTH).rows
    for name, frame in frames.items():
        frame.T.to_csv(f"{name}.csv")
    assert select(f"{BOTH} --features-in-rows").rows == expected


@pytest.mark.parametrize(("budget", "counts"), [("0.5", [4, 3]), ("7,0.5", [7, 3]), ("1", [1, 1])])
def test_d_is_a_count_a_fraction_or_one_per_view(select, frames, budget, counts):
    outcome = select(f"rna.csv protein.csv -d {budget}")
    assert [len(outcome.features(name)) for name in frames] == counts


@pytest.mark.parametrize(
    "words", ["-d 0", "-d 1.5", "-d x", "-d 3 --encoding x", "-d 3 --threads 0"]
)
def test_a_bad_argument_is_refused_before_any_file_is_read(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["select", "absent.csv", *words.split()])
    assert f"argument {words.split()[-2]}" in capsys.readouterr().err


ARRAY_FORMATS = {
    "npy": (np.save, np.load),
    "npz": (lambda path, values: sp.save_npz(path, sp.coo_array(values)), sp.load_npz),
    "mtx": (lambda path, values: scipy.io.mmwrite(path, sp.coo_array(values)), scipy.io.mmread),
    "tsv": (lambda path, values: np.savetxt(path, values, delimiter="\t"), np.loadtxt),
}


@pytest.mark.parametrize("suffix", ARRAY_FORMATS)
@pytest.mark.parametrize("flag", ["", "--features-in-rows"])
def test_arrays_are_reduced_in_their_own_format(select, views, suffix, flag):
    save, load = ARRAY_FORMATS[suffix]
    turn = np.transpose if flag else np.asarray
    for name, view in zip("ab", views, strict=True):
        save(f"{name}.{suffix}", turn(view))
    outcome = select(f"a.{suffix} b.{suffix} -d 3 --reduced small {flag}")
    columns = CDMAFS(3).fit(views).selected_[1]
    assert sorted(map(int, outcome.features("b"))) == list(columns)
    assert_array_equal(dense(load(f"small/b.{suffix}")), turn(views[1][:, columns]))


def test_a_table_is_reduced_with_its_own_names_and_rows(select, frames):
    protein = frames["protein"][:3:-1]
    protein.to_csv("protein.csv")
    kept = sorted(select(f"{BOTH} --reduced small").features("protein"))
    assert Path("small/protein.csv").read_text() == protein[kept].to_csv(float_format="%g")


def test_a_mat_file_is_reduced_to_a_mat_file(select, views):
    labels = np.arange(30) // 10
    scipy.io.savemat("set.mat", {"a": sp.csc_array(views[0]), "b": views[1].T, "gt": labels})
    kept = sorted(select("set.mat -d 3 --reduced small").features("b"))
    reduced = load_mat("small/set.mat")
    assert (reduced.view_names, reduced.feature_names[1]) == (["a", "b"], kept)
    assert_array_equal(reduced.views[1], views[1][:, list(map(int, kept))])
    assert_array_equal(reduced.labels, labels)


def test_doubt_about_labels_does_not_stop_a_selection(select, views):
    scipy.io.savemat("set.mat", {"X": views[0], "p": np.arange(30) % 2, "q": np.arange(30) % 3})
    assert len(select("set.mat -d 2").features("X")) == 2


def test_an_ambiguous_mat_file_names_the_flag(select, views):
    scipy.io.savemat("set.mat", {"X": views[0]})
    assert "--features-in-rows if" in select("set.mat -d 2").error
    assert len(select("set.mat -d 2 --no-features-in-rows").rows) == 2


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_h5mu_file_gives_the_same_result_as_its_tables(select, frames):
    mudata = pytest.importorskip("mudata")
    frames["protein"] = frames["protein"][:3:-1]
    frames["protein"].to_csv("protein.csv")
    data = mudata.MuData({name: mudata.AnnData(frame) for name, frame in frames.items()})
    data.obs["batch"] = range(30)
    data.write_h5mu("set.h5mu")
    outcome = select("set.h5mu -d 3 --reduced small")
    assert outcome.rows == select(BOTH).rows
    reduced = mudata.read_h5mu("small/set.h5mu")
    assert list(reduced["protein"].var_names) == sorted(outcome.features("protein"))
    assert list(reduced.obs["batch"]) == list(range(30))
    assert {row["view"] for row in select("set.h5mu -d 3 --views rna").rows} == {"rna"}
    assert "no modality is called 'atac'" in select("set.h5mu -d 3 --views atac").error


def test_files_of_one_name_are_told_apart_by_folder(select, views):
    for folder, view in zip("ab", views, strict=True):
        Path(folder).mkdir()
        np.save(f"{folder}/x.npy", view)
    assert [row["view"] for row in select("a/x.npy b/x.npy -d 1").rows] == ["a_x", "b_x"]


def test_a_gap_names_the_flag_that_fills_it(select, views):
    views[0][4, 2] = np.nan
    np.save("a.npy", views[0])
    error = select("a.npy -d 2").error
    assert all(part in error for part in ("a.npy", "row 4, column 2", "--impute mean"))
    assert len(select("a.npy -d 2 --impute mean").rows) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.csv -d 3", "absent.csv: No such file"),
        ("rna.csv rna.csv -d 3", "rna.csv: the file is given twice"),
        ("rna.csv junk.mat -d 3", "junk.mat: this file holds all the views"),
        ("rna.csv protein.csv -d 7,7", "'protein.csv' has only 6 feature"),
        ("rna.csv protein.csv -d 1,2,3", "-d has 3 entries"),
        *[
            (f"junk.{s} -d 3", f"junk.{s}: the file is damaged")
            for s in ("mat", "npy", "npz", "mtx")
        ],
    ],
)
def test_a_failure_is_one_line_that_names_its_cause(select, frames, words, message):
    for suffix in ("mat", "npy", "npz", "mtx"):
        Path(f"junk.{suffix}").write_text("not what the suffix promises")
    assert message in select(words).error


def test_a_warning_is_one_line_beside_the_result(select, frames):
    frames["rna"].assign(tissue="liver").to_csv("rna.csv")
    outcome = select(BOTH)
    assert len(outcome.rows) == 6
    assert outcome.err.splitlines()[8].startswith(
        "cdmafs: warning: rna.csv: column 10 ('tissue') is not numeric"
    )


def test_progress_is_shown_only_on_a_terminal(select, frames, monkeypatch):
    assert "%|" not in select(BOTH).err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in select(BOTH).err


def test_tables_of_unequal_length_with_row_numbers_get_a_warning(select, frames):
    frames["rna"].reset_index(drop=True).to_csv("a.csv")
    frames["protein"][1:].reset_index(drop=True).to_csv("b.csv")
    assert select("a.csv b.csv -d 3").err.count("look like row numbers") == 1


@pytest.mark.parametrize("words", ["select --help", "select a.csv -d 2 --scaling wrong"])
def test_help_and_a_wrong_flag_import_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "cdmafs", *words.split()]
    run = subprocess.run(command, capture_output=True, text=True)
    assert "usage: cdmafs" in run.stdout + run.stderr
    assert "sklearn" not in run.stderr
    assert "pandas" not in run.stderr


def test_the_command_offers_every_scaling():
    assert set(_cli.SCALINGS) == set(SCALINGS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("s03,", "s02,", "repeats the sample ID 's02'"), ("s03,", ",", "line 5 has no sample ID")],
)
def test_a_fault_in_a_table_is_named(select, frames, old, new, message):
    Path("rna.csv").write_text(Path("rna.csv").read_text().replace(old, new))
    assert message in select(BOTH).error


@pytest.mark.parametrize(("value", "cure"), [(np.nan, "--impute mean"), (np.inf, "finite number")])
def test_a_gap_in_a_table_is_placed_by_its_names(select, frames, value, cure):
    frames["rna"].loc["s04", "r2"] = value
    frames["rna"].to_csv("rna.csv")
    error = select(BOTH).error
    assert all(part in error for part in ("rna.csv", "'s04'", "'r2'", cure))
