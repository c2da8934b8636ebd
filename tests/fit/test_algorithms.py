import numpy as np
import pytest
from scipy import sparse

from cdmafs import CDMAFS
from tests.synthetic import assert_same_bits, assert_same_selection, planted, topics


@pytest.mark.parametrize("seed", range(2))
def test_the_papers_settings_select_as_well_from_a_sample(monkeypatch, seed):
    monkeypatch.setattr("cdmafs._fit.route.SOLVED_ROWS", 600)
    views = [topics(1800, n_informative=9)[0][0], planted(1800, n_informative=9, gap=1)[0][0]]
    exact, sampled = (
        CDMAFS.paper(9, random_state=seed, algorithm=a).fit(views) for a in ("exact", "approximate")
    )
    assert (len(exact.sample_indices_), len(sampled.sample_indices_)) == (1800, 600)
    assert_same_selection(exact, sampled)
    assert np.diff(sampled.graph_.indptr).min() > 0


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_sample_favours_outliers_but_is_not_taken_over_by_them(monkeypatch, seed):
    monkeypatch.setattr("cdmafs._fit.route.SOLVED_ROWS", 300)
    rng = np.random.default_rng(seed)
    X = 0.02 * rng.normal(size=(5000, 12)) + np.eye(12)[np.arange(5000) % 3]
    X[:500] = rng.normal(size=(500, 12))
    fit = CDMAFS.paper(3, random_state=seed, algorithm="approximate").fit(X)
    assert 0.25 < np.mean(fit.sample_indices_ < 500) < 0.6


def test_the_seed_decides_the_result():
    views, _ = planted(3500)
    first, again, other = (
        CDMAFS(5, algorithm="approximate", random_state=seed, n_threads=n_threads).fit(views)
        for seed, n_threads in ((1, 1), (1, 2), (2, 1))
    )
    assert_same_bits(first, again)
    assert (first.graph_ != other.graph_).nnz > 0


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
