import anndata
import mudata
import numpy as np
import pandas as pd
import pytest

from cdmafs import CDMAFS, Assay
from cdmafs.scverse import select_features
from tests import studies


@pytest.fixture
def cells(rng, tmp_path):
    """Genes 0 to 3 mark the known types, and the next 20 a stronger grouping."""
    labels, other = studies.assign(rng, 90, 2), studies.assign(rng, 90, 3)
    X = np.c_[studies.normal(rng, labels, 4, 4, 3.0), studies.normal(rng, other, 30, 20, 4.0)]
    types = pd.Categorical.from_codes(np.where(np.arange(90) < 5, -1, labels), ["B", "T"])
    data = anndata.AnnData(X, pd.DataFrame({"type": types}, [f"c{i}" for i in range(90)]))
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(tmp_path / "cells.h5ad")
    data.obs[::-1].to_csv(tmp_path / "types.csv")
    data.to_df().add_prefix("g").to_csv(tmp_path / "cells.csv")
    return data


def test_the_command_designs_the_panel_of_the_library(select, cells):
    expected = CDMAFS.panel(5).fit([cells.to_df()]).selected_[0]
    assert sorted(map(int, select("cells.h5ad -d 5 --panel").features("cells"))) == list(expected)


@pytest.mark.parametrize(
    "words", ["h5ad --labels type", "h5ad --labels types.csv", "csv --labels types.csv --panel"]
)
def test_labels_come_from_obs_or_a_file(select, cells, words):
    kept = select(f"cells.{words} -d 2").features("cells")
    assert {name.lstrip("g") for name in kept} < set("0123")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("h5ad --labels typ", "Did you mean 'type'?"),
        ("csv --labels type --rows samples", "type: No such file"),
        ("csv --labels one.csv", "--labels has only one class"),
        ("csv --labels types.csv -o types.csv", "types.csv"),
    ],
)
def test_bad_labels_are_named(select, cells, tmp_path, words, message):
    (tmp_path / "one.csv").write_text("cell,label\nc1,B\nc2,B\n")
    assert message in select(f"cells.{words} -d 2").error


@pytest.mark.parametrize("n_modalities", [1, 2])
@pytest.mark.parametrize("by_name", [True, False])
def test_select_features_takes_labels(cells, n_modalities, by_name):
    data = mudata.MuData({"a": cells, "b": cells[::-1].copy()}) if n_modalities == 2 else cells
    graph = "type" if by_name else cells.obs["type"][::-1]
    select_features(data, 2, graph=graph, objective="neighborhood")
    assert np.flatnonzero(cells.var["cdmafs"]).max() < 4


def test_a_trailing_separator_makes_no_column(select, cells, tmp_path):
    (tmp_path / "wide.csv").write_text((tmp_path / "types.csv").read_text().replace("\n", ",\n"))
    found, expected = (select(f"cells.csv -d 2 --labels {n}.csv").rows for n in ("wide", "types"))
    assert found == expected


def test_the_command_keeps_a_budget_with_costs_and_candidates(select, frames, tmp_path):
    (tmp_path / "costs.csv").write_text("name,cost\nrna,2\nprotein,3\np0,0.5\n")
    (tmp_path / "probes.txt").write_text("r1\nr2\n")
    result = select(
        "rna.csv protein.csv --panel --budget 9 --costs costs.csv --candidates probes.txt"
    )
    costs = {"rna": 2, "protein": dict.fromkeys(frames["protein"], 3) | {"p0": 0.5}}
    selector = CDMAFS.panel(assay=Assay(budget=9, costs=costs), candidates={"rna": ["r1", "r2"]})
    for name, kept in selector.fit_transform(frames).items():
        assert sorted(result.features(name)) == list(kept)
    assert not select("rna.csv protein.csv -d 2,0").features("protein")
    assert "load needs counts" in select("rna.csv -d 2 --panel --max-load 0.1").error


def test_a_vendors_list_may_name_features_that_the_data_lack(select, frames, tmp_path):
    (tmp_path / "probes.txt").write_text("r1\nr2\nA1BG\n")
    assert "--no-strict-exclude" in select("rna.csv -d 2 --candidates probes.txt").error
    result = select("rna.csv -d 2 --candidates probes.txt --no-strict-exclude")
    assert sorted(result.features("rna")) == ["r1", "r2"]
    selector = CDMAFS(2, candidates=["r1", "r2", "A1BG"])
    with pytest.raises(ValueError, match=r"'A1BG'.*strict_exclude=False"):
        selector.fit(frames["rna"])
    assert selector.set_params(strict_exclude=False).fit(frames["rna"]).selected_[0].tolist() == [
        1,
        2,
    ]


@pytest.mark.parametrize("flag", ["--include", "--exclude", "--covariates", "--views"])
def test_a_second_value_does_not_silently_replace_the_first(select, capsys, flag):
    with pytest.raises(SystemExit):
        select(f"rna.csv -d 2 {flag} a {flag} b")
    assert f"{flag} is given twice" in capsys.readouterr().err


def test_select_features_takes_an_assay_and_levels_of_labels(cells, tmp_path):
    cells.obs["fine"] = cells.obs["type"].astype(str) + np.tile(["a", "b"], 45)
    assay = Assay(budget=3, costs=pd.Series(1, cells.var_names))
    select_features(cells, objective="neighborhood", assay=assay, graph=["type", "fine"])
    assert cells.var["cdmafs"].sum() == 3
    assert cells.uns["cdmafs"]["params"]["assay"]["budget"] == 3
