import re
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from cdmafs import CDMAFS
from cdmafs.scverse import select_features

anndata = pytest.importorskip("anndata")
mudata = pytest.importorskip("mudata")
pd = pytest.importorskip("pandas")

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore:.*(unique|duplicated|intersecting)"
)


@pytest.fixture
def frames(rng):
    """Two modalities in different orders, the second with cells missing."""
    values = 3 * np.repeat(rng.normal(size=(3, 14)), 10, axis=0) + rng.normal(size=(30, 14))
    table = pd.DataFrame(values).add_prefix("f").add_prefix("cell", axis=0)
    return {"rna": table.iloc[:, :8], "protein": table.iloc[:3:-1, 8:]}


@pytest.fixture
def data(frames):
    return mudata.MuData({name: anndata.AnnData(frame.copy()) for name, frame in frames.items()})


def chosen(data, key="cdmafs"):
    return np.flatnonzero(data.var[key])


@pytest.mark.parametrize("store", [np.asarray, sp.csr_matrix, sp.csc_matrix])
def test_each_modality_gets_the_estimators_mask_score_and_rank(data, frames, store):
    data["protein"].X = store(data["protein"].X)
    select_features(data, {"protein": 2, "rna": 3})
    selector = CDMAFS([3, 2]).fit(frames)
    for i, adata in enumerate(data.mod.values()):
        assert_array_equal(chosen(adata), selector.selected_[i])
        assert_array_equal(adata.var["cdmafs_rank"], selector.ranking_[i])
        assert_allclose(adata.var["cdmafs_score"], selector.scores_[i], rtol=1e-6)
    assert data[:, data.var["cdmafs"]].shape == (30, 5)


def test_the_global_mask_is_right_when_modalities_share_feature_names(frames):
    frames["protein"].columns = frames["rna"].columns[:6]
    data = mudata.MuData({name: anndata.AnnData(frame) for name, frame in frames.items()})
    select_features(data, 3)
    assert_array_equal(chosen(data), [*chosen(data["rna"]), *(8 + chosen(data["protein"]))])


def test_the_result_survives_an_update_and_a_file(data, tmp_path):
    select_features(data, 3, key_added="keep")
    expected = chosen(data, "keep")
    data.update()
    data.write_h5mu(tmp_path / "set.h5mu")
    stored = mudata.read_h5mu(tmp_path / "set.h5mu")
    assert_array_equal(chosen(stored, "keep"), expected)
    assert list(stored["rna"].var) == ["keep", "keep_score", "keep_rank"]


def test_a_layer_is_read_in_place_of_x(data, frames):
    data["rna"].layers["raw"] = data["rna"].X.copy()
    data["rna"].X = np.zeros((30, 8))
    select_features(data, 3, layer={"rna": "raw"})
    assert_array_equal(chosen(data["rna"]), CDMAFS(3).fit(frames).selected_[0])


@pytest.mark.parametrize("store", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("backed", [None, "r"])
def test_anndata_is_one_view(frames, tmp_path, store, backed):
    values = frames["rna"].to_numpy()
    anndata.AnnData(store(values)).write_h5ad(tmp_path / "set.h5ad")
    adata = anndata.read_h5ad(tmp_path / "set.h5ad", backed=backed)
    select_features(adata, 0.5)
    assert_array_equal(chosen(adata), CDMAFS(4).fit([values]).selected_[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_features_to_select": [2, 7]}, "'protein' has only 6"),
        ({"n_features_to_select": {"RNA": 2}}, r"names \['RNA'\]"),
        ({"n_features_to_select": 2, "use_raw": True}, "no raw"),
        ({"n_features_to_select": 2, "batch_key": "donor"}, "'donor', which obs does not have"),
        ({"n_features_to_select": 2, "key_added": "a/b"}, "key_added"),
        ({"n_features_to_select": 2, "layer": "raw"}, "'rna' has no layer 'raw'"),
        ({"n_features_to_select": 2, "layer": {"atac": "raw"}}, "layer names .*atac"),
    ],
)
def test_a_refused_call_writes_nothing(data, options, message):
    with pytest.raises(ValueError, match=message):
        select_features(data, **options)
    assert [list(part.var) for part in (data, *data.mod.values())] == [[], [], []]


def test_a_stale_global_var_asks_for_an_update(data):
    data.mod["rna"] = data["rna"][:, 2:].copy()
    with pytest.raises(ValueError, match=r"data\.update\(\)"):
        select_features(data, 2)
    data.update()
    select_features(data, 2)
    assert list(data.var_names[chosen(data)][:2]) == list(
        data["rna"].var_names[chosen(data["rna"])]
    )


def test_only_whole_scverse_objects_are_accepted(data, frames):
    with pytest.raises(TypeError, match="AnnData or MuData"):
        select_features(frames, 2)
    with pytest.raises(ValueError, match=r"data\.copy\(\)"):
        select_features(data[:20], 2)


@pytest.mark.parametrize(
    "settings",
    [
        {"exclude": [re.compile("f1")]},
        {"exclude": (re.compile("f1"), re.compile("f2"))},
        {"exclude": [re.compile("f1"), "f2"]},
        {"n_features_to_select": Fraction(1, 3)},
        {"random_state": np.random.default_rng(0)},
    ],
)
def test_settings_that_are_objects_are_recorded_as_text(data, tmp_path, settings):
    select_features(data["rna"], **{"n_features_to_select": 2} | settings)
    data["rna"].write_h5ad(tmp_path / "set.h5ad")
    [(name, given)] = settings.items()
    stored = anndata.read_h5ad(tmp_path / "set.h5ad").uns["cdmafs"]["params"][name]
    assert np.ravel(stored)[0] == repr(given[0] if name == "exclude" else given)


def test_the_settings_are_recorded_and_survive_a_file(data, tmp_path):
    data["rna"].obs["site"] = ["a", "b"] * 15
    exclude = {"rna": data["rna"].var_names == "f0", "protein": ["f8", 1]}
    select_features(data, ["auto", 2], batch_key="site", exclude=exclude, include=[["f7"], None])
    data.write_h5mu(tmp_path / "set.h5mu")
    params = mudata.read_h5mu(tmp_path / "set.h5mu").uns["cdmafs"]["params"]
    assert (params["batch_key"], params["alpha"], list(params["include"]["0"])) == (
        "site",
        1,
        ["f7"],
    )
    assert data["rna"].var["cdmafs"][["f0", "f7"]].tolist() == [False, True]


@pytest.mark.parametrize("place", ["global", "modality"])
def test_the_batch_key_gives_the_estimator_its_batches(data, frames, place):
    batches = pd.Series(["a", "b"] * 15, frames["rna"].index)
    (data if place == "global" else data["rna"]).obs["site"] = batches
    for budgets in {"rna": 3, "protein": 2}, {"protein": 2}:
        select_features(data, budgets, batch_key="site")
        views = {
            name: frames[name].sort_index() if len(budgets) > 1 else frames[name].to_numpy()
            for name in budgets
        }
        given = batches if len(budgets) > 1 else batches[frames["protein"].index].to_numpy()
        expected = CDMAFS(budgets).fit(views, batches=given).scores_[-1]
        assert_allclose(data["protein"].var["cdmafs_score"], expected, rtol=1e-5)


def test_modalities_that_the_budgets_do_not_name_take_no_part(frames):
    rna = anndata.AnnData(frames["rna"])
    data = mudata.MuData({"rna": rna, "receptors": anndata.AnnData(obs=rna.obs.copy())})
    select_features(data, {"rna": 3})
    assert (len(chosen(data)), list(data["receptors"].var)) == (3, [])


def test_raw_is_read_for_the_features_that_var_still_has(frames):
    adata = anndata.AnnData(frames["rna"])
    adata.raw = adata.copy()
    adata = adata[:, :1:-1].copy()
    expected = CDMAFS(3).fit(adata.X.copy()).selected_[0]
    adata.X[:] = 0
    select_features(adata, 3, use_raw=True)
    assert_array_equal(chosen(adata), expected)
    adata.var_names += "!"
    with pytest.raises(ValueError, match="could not be written back"):
        select_features(adata, 3, use_raw=True)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("backed", [None, "r"])
@pytest.mark.filterwarnings("ignore:.*(view|no uns)")
def test_a_slice_takes_the_result_and_its_parent_does_not(frames, tmp_path, store, backed):
    values = frames["rna"].to_numpy()
    anndata.AnnData(store(values)).write_h5ad(tmp_path / "set.h5ad")
    adata = anndata.read_h5ad(tmp_path / "set.h5ad", backed=backed)
    part = adata[5:]
    select_features(part, 3)
    assert_array_equal(chosen(part), CDMAFS(3).fit(values[5:]).selected_[0])
    assert (list(adata.var), dict(adata.uns)) == ([], {})


@pytest.mark.skipif(not hasattr(anndata.experimental, "read_lazy"), reason="needs anndata 0.12")
def test_a_lazy_objects_obsp_serves_as_the_graph(frames, tmp_path):
    adata = anndata.AnnData(frames["rna"], obsp={"links": sp.csr_matrix(np.eye(30, k=1))})
    adata.write_h5ad(tmp_path / "set.h5ad")
    lazy = anndata.experimental.read_lazy(tmp_path / "set.h5ad")
    fits = [select_features(one, 3, graph="links", return_selector=True) for one in (adata, lazy)]
    assert_array_equal(*(fit.ranking_[0] for fit in fits))


@pytest.mark.parametrize("source", [{"layer": "counts"}, {"use_raw": True}])
def test_the_returned_selector_explains_the_values_that_it_was_fitted_to(data, source):
    rna = data["rna"]
    expected = CDMAFS(3).fit({"rna": rna}).explain({"rna": rna})["own"]
    rna.raw, rna.layers["counts"] = rna.copy(), rna.X.copy()
    rna.X = rna.X[::-1] ** 2
    for whole, count in (rna, 3), (data, {"rna": 3}):
        selector = select_features(whole, count, return_selector=True, **source)
        assert_allclose(selector.explain(whole)["own"], expected)
    assert not np.allclose(
        selector.set_params(n_features_to_select=3).fit(rna).explain(rna)["own"], expected
    )


def test_backed_mudata_selects_as_it_does_in_memory(data, tmp_path):
    data.write_h5mu(tmp_path / "set.h5mu")
    stored = mudata.read_h5mu(tmp_path / "set.h5mu", backed=True)
    select_features(data, 3)
    select_features(stored, 3)
    assert_array_equal(chosen(stored), chosen(data))


def test_modalities_may_share_their_features_as_well_as_their_cells(frames):
    parts = {"a": anndata.AnnData(frames["rna"]), "b": anndata.AnnData(frames["rna"] ** 2)}
    select_features(data := mudata.MuData(parts, axis=-1), 3)
    assert set(chosen(data)) == {*chosen(data["a"]), *chosen(data["b"])}
    with pytest.raises(ValueError, match="share observations"):
        select_features(mudata.MuData(parts, axis=1), 3)


def test_an_earlier_mask_in_a_modality_that_takes_no_part_gets_a_warning(data):
    select_features(data, {"rna": 2, "protein": 1.0})
    with pytest.warns(UserWarning, match="'protein' takes no part.*earlier 'cdmafs'"):
        select_features(data, {"rna": 3})
    assert (len(chosen(data)), len(chosen(data["protein"]))) == (3, 6)


def test_an_unknown_setting_points_to_the_way_to_a_panel(data):
    with pytest.raises(TypeError, match=r"no setting 'panel'.*neighborhood"):
        select_features(data, 3, panel=True)
