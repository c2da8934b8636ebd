import sys
from functools import partial

import numpy as np
import pytest
from scipy import sparse

from cdmafs import CDMAFS, Alignment
from cdmafs._prepare.scaling import scale
from tests.synthetic import assert_same_bits, assert_same_selection, planted, topics

# The default, but with every stage on the whole view and the whole diffusion.
SPELLED = {"scaling": "unit", "n_neighbors": 5, "view_weights": 1, "n_fused_neighbors": 180}


@pytest.mark.parametrize(
    "make", [partial(CDMAFS, **SPELLED | {"scaling": ["tfidf", "standard"]}), CDMAFS.paper]
)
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
    views, _ = planted(3500)
    first, again, other = (
        CDMAFS(5, algorithm="approximate", random_state=seed, n_threads=n_threads).fit(views)
        for seed, n_threads in ((1, 1), (1, 2), (2, 1))
    )
    assert_same_bits(first, again)
    assert (first.graph_ != other.graph_).nnz > 0


def test_a_missing_index_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "faiss", None)
    with pytest.raises(ImportError, match=r"cdmafs\[approximate\]"):
        CDMAFS.paper(5, algorithm="approximate").fit(planted()[0])
    assert CDMAFS(5).fit(planted(5000)[0]).algorithm_ == "approximate"  # which needs none yet


@pytest.mark.parametrize("n_groups", [30, 300], ids=["sampled links", "too few to sample"])
@pytest.mark.usefixtures("small_blocks")
def test_groups_that_no_walk_joins_stay_apart(rng, n_groups):
    groups = np.arange(1800) % n_groups
    views = [100 * rng.normal(size=(n_groups, 9))[groups] + rng.random((1800, 9)) for _ in range(2)]
    graph = CDMAFS(3, algorithm="approximate", **SPELLED | {"scaling": None}).fit(views).graph_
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


@pytest.mark.parametrize("n", [2049, 5000])
def test_the_default_selects_alike_on_either_side_of_its_switch(n):
    views = [topics(n)[0][0], planted(n, [60], n_informative=12, gap=0.6)[0][0]]
    exact, auto = (CDMAFS([30, 12], algorithm=name).fit(views) for name in ("exact", "auto"))
    assert (exact.algorithm_, auto.algorithm_) == ("exact", "approximate")
    assert_same_selection(exact, auto)
    assert auto.alignment_ == pytest.approx(exact.alignment_, rel=0.15)
