import sys
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from cdmafs import CDMAFS, Alignment, _memory, _scaling, cross_diffuse, rbf_kernel
from cdmafs._index import search_approximately
from cdmafs._neighbors import nearest_neighbors
from cdmafs._pruning import largest_overlaps
from cdmafs._scaling import scale
from tests.synthetic import assert_same_bits, planted, topics


@pytest.mark.parametrize("view", [planted(4000)[0][0], topics(4000)[0][0]], ids=["dense", "sparse"])
def test_the_index_finds_most_true_neighbors(rng, view):
    view = scale(view, "unit", np.float32)
    _, exact = nearest_neighbors(view, 5)
    found, distances = search_approximately(view, 5, rng, 2)
    assert (distances <= exact[:, -1:] + 1e-5).mean() > 0.85
    assert (found != np.arange(4000)[:, None]).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_search_finds_rows_that_only_rare_columns_tie(rng, sign):
    # Each row has a twin through one column, far too many columns for the leading directions.
    twins = sparse.kron(sparse.eye_array(1500), np.ones((2, 1)))
    common = sparse.random(3000, 200, density=0.1, random_state=rng, data_rvs=np.ones) / 4
    view = scale(sparse.csr_array(sparse.hstack([common, 2 * sign * twins])), "unit", np.float32)
    found, _ = search_approximately(view, 1, rng, 2)
    assert (found[:, 0] == np.arange(3000) ^ 1).all()


@pytest.mark.parametrize("terms_per_row", [60, 10_000])
def test_overlaps_are_those_of_each_columns_largest_entries(rng, terms_per_row):
    dense = rng.random((200, 40)) * (rng.random((200, 40)) < np.linspace(0.02, 0.5, 40))
    keep = min(terms_per_row * 200 // np.count_nonzero(dense), 200)
    overlaps = dense @ (dense * (dense >= np.sort(dense, axis=0)[-keep])).T
    found = largest_overlaps(sparse.csr_array(dense), 3, terms_per_row, 2)
    assert (found == np.sort(np.argsort(-overlaps)[:, :3])).all()


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.paper])
@pytest.mark.usefixtures("small_blocks")
def test_the_approximate_selection_keeps_the_exact_alignment(make):
    views = [topics(1800)[0][0], planted(1800, gap=1)[0][0]]
    exact, approximate = (make(8, algorithm=a).fit(views) for a in ("exact", "approximate"))
    assert (exact.algorithm_, approximate.algorithm_) == ("exact", "approximate")
    for number, view in enumerate(views):
        X = scale(view, exact.scaling_[number], float)
        is_normalized = exact.objective == "normalized"
        alignment = Alignment(X, exact.graph_, exact.sigma2_[number], is_normalized)
        kept, _ = alignment.value_and_grad(approximate.ranking_[number] <= 8)
        assert kept >= 0.97 * exact.alignment_[number]


@pytest.mark.usefixtures("small_blocks")
def test_the_seed_decides_the_result():
    views, _ = planted(2500)
    first, again, other = (
        CDMAFS(5, algorithm="approximate", random_state=seed, n_threads=n_threads).fit(views)
        for seed, n_threads in ((1, 1), (1, 2), (2, 1))
    )
    assert_same_bits(first, again)
    assert (first.graph_ != other.graph_).nnz > 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scaling_a_mapped_view_makes_one_float32_copy(tmp_path, rng, dtype):
    np.save(tmp_path / "view.npy", rng.random((40_000, 400)).astype(dtype))
    view = np.load(tmp_path / "view.npy", mmap_mode="r")
    tracemalloc.start()
    scaled = scale(view, "standard", np.float32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * scaled.nbytes


@pytest.mark.parametrize("scaling", ["unit", "tfidf"])
def test_float32_counts_are_scaled_in_float32(monkeypatch, scaling):
    seen, normalize = [], _scaling.unit_sparse_rows
    monkeypatch.setattr(_scaling, "unit_sparse_rows", lambda X: seen.append(X) or normalize(X))
    scale(sparse.eye_array(9, dtype=np.float32, format="csr"), scaling, np.float32)
    assert [X.dtype for X in seen] == [np.float32]


@pytest.mark.parametrize(("name", "value"), [("MOST_EXACT_SAMPLES", 99), ("available_bytes", int)])
def test_auto_turns_approximate_for_size_or_memory(monkeypatch, name, value):
    assert CDMAFS(5).fit(planted()[0]).algorithm_ == "exact"
    monkeypatch.setattr(_memory, name, value)
    assert CDMAFS(5).fit(planted()[0]).algorithm_ == "approximate"


def test_an_exact_fit_that_cannot_fit_is_refused_with_its_estimate(rng):
    with pytest.raises(MemoryError, match=r'about [\d,.]+ GiB .* algorithm="approximate"'):
        CDMAFS(1, algorithm="exact").fit([rng.random((2_000_000, 2))] * 3)


@pytest.mark.parametrize("n_views", [2, 3])
def test_the_estimate_covers_an_exact_fit(monkeypatch, n_views):
    estimates, estimate = [], _memory.exact_bytes
    monkeypatch.setattr(_memory, "exact_bytes", lambda *a: estimates.append(estimate(*a)) or 0)
    views, _ = planted(2500, [20] * n_views)
    tracemalloc.start()
    CDMAFS(5, n_diffusion_steps=2).fit(views)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < estimates[0] < 3 * peak


@pytest.mark.parametrize(
    "call", [lambda m: rbf_kernel(m[:, [0]], [1]), lambda m: cross_diffuse([m])]
)
def test_a_result_too_large_to_hold_is_a_memory_error(call):
    with pytest.raises(MemoryError, match="GiB"):
        call(sparse.eye_array(3_000_000, format="csr"))


def test_a_missing_index_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "faiss", None)
    with pytest.raises(ImportError, match=r"cdmafs\[approximate\]"):
        CDMAFS(5, algorithm="approximate").fit(planted()[0])


def test_many_copies_of_a_row_make_no_hub(rng):
    groups = rng.integers(4, size=3000)
    found, distances = search_approximately(np.eye(4, dtype=np.float32)[groups], 5, rng, 1)
    assert (groups[found] == groups[:, None]).all()
    assert not distances.any()
    assert np.bincount(found.ravel()).max() <= 10


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"scaling": "standard"}, "another scaling"),
        ({"n_fused_neighbors": 10_000}, "Lower n_fused"),
    ],
)
def test_other_fits_too_large_to_hold_are_refused(settings, cure):
    with pytest.raises(MemoryError, match=cure):
        CDMAFS(1, **settings).fit(sparse.eye_array(3_000_000, format="csr"))


def test_a_huge_constant_column_does_not_make_rows_look_like_copies(rng):
    view = planted(600)[0][0].astype(np.float32)
    expected, _ = nearest_neighbors(view, 5)
    found, _ = search_approximately(np.insert(view, 0, 2.0**30, axis=1), 5, rng, 1)
    assert (found == expected).mean() > 0.99


def test_empty_columns_cost_the_search_little_memory(rng):
    view = scale(topics(300)[0][0], "unit", np.float32)
    view.resize(300, 1_000_000)
    tracemalloc.start()
    search_approximately(view, 5, rng, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * view.shape[1]


@pytest.mark.parametrize("n_groups", [30, 300], ids=["sampled links", "too few to sample"])
@pytest.mark.usefixtures("small_blocks")
def test_groups_that_no_walk_joins_stay_apart(rng, n_groups):
    groups = np.arange(1800) % n_groups
    views = [100 * rng.normal(size=(n_groups, 9))[groups] + rng.random((1800, 9)) for _ in range(2)]
    graph = CDMAFS(3, algorithm="approximate", scaling=None).fit(views).graph_
    first, second = graph.nonzero()
    assert (groups[first] == groups[second]).all()
    assert np.diff(graph.indptr).mean() >= 5


@pytest.mark.parametrize("scaling", [None, "unit", "tfidf"])
@pytest.mark.parametrize("storage", [np.array, sparse.csr_array])
def test_an_offset_that_float32_cannot_hold_is_refused(scaling, storage):
    view = planted()[0][0]
    with pytest.raises(ValueError, match=r"near 1e\+09 that vary by only .* float32"):
        CDMAFS(5, algorithm="approximate", scaling=scaling).fit(storage(view + 1e9))
    view[:, -1] = 1e9
    assert CDMAFS(5, algorithm="approximate", scaling=scaling).fit(storage(view)).alignment_ > 0


@pytest.mark.parametrize("scaling", [None, "unit", "tfidf"])
def test_entries_too_small_for_float32_are_not_stored(scaling):
    view = sparse.csr_array([[1, 1e-60, 0, 0, 0], [0, 0, 1, 0, 0]])
    assert scale(view, scaling, np.float32).data.tolist() == [1, 1]
    assert view.nnz == 3


def test_a_weight_that_underflows_leaves_no_nan():
    view = np.zeros((200, 9), np.float32)
    view[:, 0], view[1:, 1] = 1e-44, 1
    assert scale(view, "tfidf", np.float32).data.tolist() == [1] * 199
