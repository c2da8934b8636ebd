import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs import CDMAFS, plot
from cdmafs.scverse import select_features
from tests.lazy_views import N, lazily, long_views
from tests.synthetic import assert_same_bits, assert_same_selection, peak_bytes

pytestmark = [pytest.mark.usefixtures("short_passes"), pytest.mark.filterwarnings("ignore:.*zarr")]
VIEWS = long_views()


def counted(array, reads):
    return array.map_blocks(lambda chunk: reads.append(1) or chunk, meta=array._meta)


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.panel])
def test_neither_storage_nor_chunks_nor_threads_change_a_bit(make):
    expected = make(8).fit(VIEWS)
    assert (expected.algorithm_, len(expected.sample_indices_)) == ("approximate", 1500)
    for chunks, n_threads in (N, 1), (2499, 1), ((333, 30), 2), (((7, 0, N - 7), -1), 2):
        views = [lazily(view, chunks) for view in VIEWS]
        assert_same_bits(make(8, n_threads=n_threads).fit(views), expected)
    assert_same_bits(make(8).fit([lazily(VIEWS[0].toarray()), VIEWS[1]]), expected)


def test_a_view_is_read_three_times_and_each_pass_shows_its_progress(capsys):
    reads = []
    CDMAFS(8, verbose=True).fit([counted(lazily(VIEWS[0], 1000), reads), VIEWS[1]])
    assert len(reads) == 3 * 5
    shown = capsys.readouterr().err
    assert all(f"View 0: {title}: 100%" in shown for title in ("checking", "placing", "fetching"))


def test_a_slice_reads_only_its_own_chunks():
    reads = []
    CDMAFS(8).fit(counted(lazily(VIEWS[1], 500), reads)[:2000])
    assert len(reads) == 3 * 4


@pytest.mark.parametrize("n", [200, N])
def test_an_empty_chunk_of_columns_is_passed_over(n):
    array = lazily(VIEWS[1][:n], (100 if n < N else 999, (20, 0, 20)))
    selector = CDMAFS(12, exclude=[30]).fit(array)
    assert_array_equal(selector.transform(array).compute(), VIEWS[1][:n, selector.selected_[0]])


def test_a_constant_column_with_gaps_is_constant():
    X = VIEWS[1].copy()
    X[:, 20] = np.where(np.arange(N) % 4 == 0, np.nan, 0.1)
    assert CDMAFS(3, impute="mean").fit(lazily(X)).scores_[0][20] == -1


def test_a_lazy_view_of_log_ratios_gets_its_zeros_back():
    logged = np.log1p(VIEWS[0].toarray())
    ratios = logged - logged.mean(axis=1, keepdims=True)
    assert_same_selection(CDMAFS(8).fit(lazily(ratios)), CDMAFS(8).fit(logged))


def test_a_view_is_never_held_whole(monkeypatch):
    monkeypatch.setattr("cdmafs._compute.lazy._VALUES_PER_BLOCK", 2**19)
    view = da.random.default_rng(0).random((24_000, 1200), chunks=(400, -1))
    assert peak_bytes(CDMAFS(2, n_threads=1).fit, view) < 0.4 * view.nbytes


@pytest.mark.parametrize("impute", ["mean", "min"])
def test_everything_that_a_fit_takes_works_on_lazy_views(rng, impute):
    ids, dense = pd.Index([f"c{i}" for i in range(N)]), VIEWS[1].copy()
    dense[:200], dense[300:400, 3] = np.nan, np.nan
    order, batches = rng.permutation(N)[:4500], pd.Series(np.arange(N) // 2000, ids)

    def views(store):
        rna = anndata.AnnData(store(VIEWS[0][order]), obs=pd.DataFrame(index=ids[order]))
        return [rna, anndata.AnnData(store(dense), obs=pd.DataFrame(index=ids))]

    settings = {"impute": impute, "include": {0: [50]}, "exclude": {0: [0], 1: [1]}}
    lazy, held = (
        CDMAFS("auto", **settings).fit(views(s), batches=batches) for s in (lazily, lambda X: X)
    )
    assert_same_bits(lazy, held)
    tables = lazy.explain(views(lazily)), held.explain(views(lambda X: X))
    assert_allclose(*(table[["own", "shared"]] for table in tables), atol=1e-4)
    assert plot.heat_map(lazy, views(lazily)).images[0].get_array().shape[1] == 1000


@pytest.mark.parametrize("kind", ["backed", "backed by columns", "h5ad", "zarr"])
@pytest.mark.parametrize("view", [0, 1])
def test_stored_anndata_is_read_in_place(tmp_path, kind, view):
    X, path = VIEWS[view], tmp_path / "set"
    data = anndata.AnnData(X.tocsc() if "columns" in kind and view == 0 else X)
    data.write_zarr(path) if kind == "zarr" else data.write_h5ad(path)
    if kind.startswith("backed"):
        stored = anndata.read_h5ad(path, backed="r")
    elif hasattr(anndata.experimental, "read_lazy"):
        stored = anndata.experimental.read_lazy(
            zarr.open(path) if kind == "zarr" else pytest.importorskip("h5py").File(path)
        )
    else:
        pytest.skip("this anndata cannot read lazily")
    selector = CDMAFS(12).fit(stored)
    assert selector.selected_[0].tolist() == list(range(12))
    reduced = selector.transform(stored)
    assert reduced.isbacked or isinstance(reduced.X, da.Array)
    assert (sparse.csr_array(reduced.to_memory().X) != sparse.csr_array(X[:, :12])).nnz == 0
    select_features(stored, 12)
    assert_array_equal(stored.var["cdmafs"], selector.get_support())


@pytest.mark.parametrize("view", VIEWS, ids=["sparse", "dense"])
@pytest.mark.parametrize("chunks", [700, (700, 7)])
def test_transform_reads_nothing(view, chunks):
    selector, reads = CDMAFS(3).fit(view[:200]), []
    kept = selector.transform(counted(lazily(view, chunks), reads))
    assert reads == []
    assert (sparse.csr_array(kept.compute()) != sparse.csr_array(selector.transform(view))).nnz == 0


def test_an_exact_fit_loads_the_whole_view_or_says_so_at_once():
    settings = {"algorithm": "exact"}
    selector, reads, X = CDMAFS(8, **settings), [], VIEWS[0][:1501]
    assert_same_bits(selector.fit(lazily(X)), CDMAFS(8, **settings).fit(X))
    with pytest.raises(MemoryError, match="must be whole for algorithm="):
        selector.fit(counted(da.ones((10**7, 10**5), chunks=(10**4, -1)), reads))
    assert reads == []


@pytest.mark.parametrize(("value", "fault"), [(np.nan, "NaN"), (np.inf, "an infinity")])
def test_a_bad_value_is_placed(value, fault):
    dense = VIEWS[1].copy()
    dense[4321, 7] = value
    with pytest.raises(ValueError, match=f"{fault} at row 4321, column 7"):
        CDMAFS(3).fit(lazily(dense))


def test_a_bad_setting_is_refused_before_any_pass():
    reads = []
    with pytest.raises(ValueError, match="alpha"):
        CDMAFS(3, alpha=-1).fit(counted(lazily(VIEWS[1]), reads))
    assert reads == []


def test_rows_of_unknown_number_are_counted():
    array = lazily(VIEWS[1])
    assert CDMAFS(12).fit(array[array[:, 20] < 2]).selected_[0].tolist() == list(range(12))


def test_excluding_the_rare_columns_of_a_lazy_view_leaves_measurements():
    view, barred = np.hstack([VIEWS[1], VIEWS[0].toarray()]), range(40, 240)
    assert CDMAFS(12, exclude=barred).fit(lazily(view)).selected_[0].tolist() == list(range(12))
