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
        ({"n_features_to_select": 7}, "'protein' has only 6"),
        ({"n_features_to_select": {"rna": 2}}, "protein"),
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
