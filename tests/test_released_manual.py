"""The examples of the released manual keep working. A stored page is never edited."""

import doctest
import pkgutil
import re
import shlex
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from sklearn.utils import Bunch

from cdmafs._cli import main
from cdmafs.datasets import make_cells


def page(name):
    return (Path(__file__).parent / "stored" / "manual" / f"{name}.txt").read_text("utf-8")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cells():
    data = make_cells(150, 100)
    obs = pd.DataFrame({"donor": ["a", "b"] * 75, "cell_type": data.labels}, dtype="category")
    var = pd.DataFrame(index=["MT-CO1", *(f"GENE{number}" for number in range(99))])
    counts = data.views["rna"].toarray().astype("f4")
    adata = anndata.AnnData(np.log1p(counts), obs.rename(index=str), var, layers={"counts": counts})
    return adata, data.views["protein"]


@pytest.mark.parametrize("name", ["readme", "questions", "spatial"])
def test_examples_with_a_planted_answer_print_it(name, monkeypatch):
    monkeypatch.setattr("cdmafs.datasets.make_cells", lambda: make_cells(n_genes=100))
    examples = doctest.DocTestParser().get_doctest(page(name), {}, name, name, 0)
    result = doctest.DocTestRunner().run(examples)
    assert result.attempted > 0 == result.failed


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("panel", {"panel.html", "panel.png"}),
        ("tumours", {"selection.csv", "evidence.csv", "small"}),
    ],
)
def test_the_tutorials_run_on_small_simulated_studies(name, written, cells, monkeypatch):
    adata, protein = cells
    adata.X, obs = adata.layers.pop("counts"), adata.obs
    views = {"rna": adata, "protein": anndata.AnnData(protein)}
    marrow = Bunch(views=views, labels=obs["cell_type"], batches=obs["donor"])
    table = adata.to_df().add_prefix("tumour", axis=0)
    tumours = Bunch(
        views={"mrna": table, "mirna": table.iloc[:, :50], "protein": table.iloc[:, 50:]}
    )
    monkeypatch.setattr("cdmafs.datasets.fetch_bone_marrow", lambda: marrow)
    monkeypatch.setattr("cdmafs.datasets.fetch_tumours", lambda: tumours)
    scope = {}
    for example in doctest.DocTestParser().get_examples(page(name)):
        exec(example.source, scope)
    for command in re.findall(r"(?m)^\$ cdmafs (.*)", page(name)):
        assert main(shlex.split(command)) == 0
    assert written <= {path.name for path in Path().iterdir()}


def test_the_example_on_anndata_runs(cells):
    exec(page("inputs"), scope := {"adata": cells[0]})
    assert scope["reduced"].shape == (150, 50)
    assert Path("report.html").is_file()


def test_the_commands_run(cells):
    adata, protein = cells
    adata.write_h5ad("cells.h5ad")
    tables = adata.to_df("counts"), pd.DataFrame(protein, adata.obs_names)
    for names, table in zip([("mrna", "rna"), ("protein", "adt")], tables, strict=True):
        for name in names:
            table.add_prefix(name).add_prefix("cell", axis=0).to_csv(f"{name}.csv")
    for command in page("command-line").splitlines():
        assert main(shlex.split(command, comments=True)[1:]) == 0, command


def test_every_name_of_the_reference_exists():
    entries = re.findall(r"\.\. auto\w+:: (\S+)((?:\n +\S.*)*)", page("reference"))
    assert entries
    for name, options in entries:
        owner, listed = pkgutil.resolve_name(name), re.search(r":members:([^:]*)", options)
        assert all(hasattr(owner, one) for one in re.findall(r"\w+", listed[1] if listed else ""))
