import errno
from pathlib import Path

import numpy as np
import pytest

from cdmafs import CDMAFS, report


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_the_result_can_go_to_a_file(select, frames):
    said = (
        "cdmafs: read 30 samples.\n  View 'rna' holds measurements.\n"
        "    30 samples: 's00', 's01', 's02', ...\n    8 features: 'r0', 'r1', 'r2', ...\n"
    )
    assert select("rna.csv -d 3 -o result.csv") == (0, "", said)
    assert Path("result.csv").read_text() == select("rna.csv -d 3").out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-o rna.csv", "is an input"),
        ("-o link.csv", "is an input"),
        ("--reduced .", "is an input"),
        ("--reduced new/..", "is an input"),
        ("--reduced small -o small/rna.csv", "two outputs"),
        ("--reduced small -o small", "two outputs"),
        ("-o .", "will not be overwritten"),
        ("--reduced protein.csv", "cannot be written"),
    ],
)
def test_an_output_that_would_do_harm_is_refused(select, frames, words, message):
    Path("link.csv").hardlink_to("rna.csv")
    before = snapshot()
    assert message in select(f"rna.csv -d 3 {words}").error
    assert snapshot() == before


def test_a_failed_write_leaves_every_file_as_it_was(select, frames, views, monkeypatch):
    def fill_the_disk(file, values):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    np.save("last.npy", views[1])
    assert select("rna.csv -d 2 --reduced small").status == 0
    before = snapshot()
    monkeypatch.setattr(np, "save", fill_the_disk)
    assert "last.npy: No space left" in select("rna.csv last.npy -d 3 --reduced small").error
    assert snapshot() == before


def test_names_that_look_like_formulas_stay_text(select, frames):
    names = ["=1+1", "+a", "-a", "@a", "a-b", "a,b"]
    frames["protein"].set_axis(names, axis=1).rename(index={"s00": "=s"}).to_csv("=p.csv")
    outcome = select("=p.csv -d 6 --reduced small")
    assert set(outcome.features("'=p")) == {"'=1+1", "'+a", "'-a", "'@a", "a-b", "a,b"}
    assert Path("small/=p.csv").read_text().startswith("sample,'=1+1,'+a,'-a,'@a,a-b,\"a,b\"\n'=s,")


def test_a_replaced_output_keeps_its_permissions(select, frames):
    Path("result.csv").touch(0o600)
    before = Path("result.csv").stat().st_mode
    assert select("rna.csv -d 3 -o result.csv").status == 0
    assert Path("result.csv").stat().st_mode == before


@pytest.mark.parametrize("flag", ["-o", "--explain", "--report"])
def test_an_output_replaces_an_earlier_one_and_no_other_file(select, frames, flag):
    Path("link").symlink_to("protein.csv")
    Path("list.csv").write_text("view,feature\nrna,r1\n")
    Path("notes.csv").write_text("view,feature,rank,score,gain,my notes\n")
    Path("a.zarr").mkdir()
    Path("a.zarr/zarr.json").write_text("{}")
    before = snapshot()
    for name in "protein.csv", "link", "list.csv", "notes.csv":
        assert "will not be overwritten" in select(f"rna.csv -d 3 {flag} {name}").error
    assert "inside a zarr store" in select(f"rna.csv -d 3 {flag} a.zarr/0.0").error
    assert snapshot() == before
    assert [select(f"rna.csv -d {d} {flag} out").status for d in (2, 3)] == [0, 0]


def test_a_reduced_copy_replaces_only_an_unchanged_earlier_copy(select, frames):
    frames["rna"].to_csv("rna.csv.gz")
    assert "will not be overwritten" in select("rna.csv.gz -d 3 --reduced .").error
    assert [select(f"rna.csv -d {d} --reduced small").status for d in (2, 3)] == [0, 0]
    frames["rna"].to_csv("small/rna.csv")
    before = snapshot()
    assert "will not be overwritten" in select("rna.csv -d 3 --reduced small").error
    assert snapshot() == before


def test_a_report_from_python_replaces_no_data(views, tmp_path):
    np.save(path := tmp_path / "a.npy", views[0])
    with pytest.raises(ValueError, match="will not be overwritten"):
        report(CDMAFS(2), np.load(path, mmap_mode="r"), path)
    assert (np.load(path) == views[0]).all()
