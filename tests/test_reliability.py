import gc

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from cdmafs import CDMAFS
from cdmafs._kernels import neighborhood
from tests.synthetic import planted, topics

STORAGES = [
    np.ascontiguousarray,
    np.asfortranarray,
    lambda view: np.repeat(view, 2, axis=1)[:, ::2],
    *(getattr(sparse, f"{form}_array") for form in ("csr", "csc", "coo", "lil", "dok", "bsr")),
]


@st.composite
def views(draw, n):
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    shape = n, draw(st.sampled_from([1, 2, 7, 8, 9, 17, 65]))
    values = rng.normal(size=shape) * (rng.random(shape) < draw(st.sampled_from([0, 0.03, 0.4, 1])))
    values = values[rng.integers(draw(st.sampled_from([1, 2, n])), size=n)]
    dtype = draw(st.sampled_from([np.float64, np.float32, np.int8, np.uint8, bool]))
    exponents = {np.float64: [-300, -20, 0, 20, 300], np.float32: [-36, 0, 36]}.get(dtype)
    values = values * 10.0 ** draw(st.sampled_from(exponents)) if exponents else np.abs(9 * values)
    return draw(st.sampled_from(STORAGES))(values.astype(dtype))


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_any_finite_input_gives_d_features_and_finite_scores(data):
    n = data.draw(st.sampled_from([2, 3, 8, 9, 15, 16, 17, 31, 33, 127, 128, 129, 257, 513]))
    X = data.draw(st.lists(views(n), min_size=1, max_size=3))
    budgets = [data.draw(st.integers(1, view.shape[1])) for view in X]
    choices = {
        "algorithm": ["exact", "approximate"],
        "objective": ["normalized", "unnormalized"],
        "solver": ["budget", "penalty"],
        "weighting": ["binary", "gaussian", "dot"],
        "scaling": ["auto", "unit", "standard", "tfidf"],
        "n_fused_neighbors": ["auto", 5, 40],
    }
    params = {name: data.draw(st.sampled_from(values)) for name, values in choices.items()}
    selector = CDMAFS(budgets, **params).fit(X)
    assert [len(selected) for selected in selector.selected_] == budgets
    for values in (*selector.scores_, *selector.weights_, selector.alignment_):
        assert np.isfinite(values).all()


def test_a_failed_allocation_in_a_kernel_is_a_memory_error():
    rows = np.eye(4, dtype=np.float32)
    with pytest.raises(MemoryError):
        neighborhood.purities((rows, np.ones(4), None), rows, (np.arange(4), rows, 2**55), 1, 1)


def test_repeated_fits_do_not_grow_the_process():
    X, process = [topics(60)[0][0], planted(60)[0][0]], psutil.Process()
    sizes = []
    for count in 20, 100:
        for _ in range(count):
            CDMAFS(5).fit(X)
        gc.collect()
        sizes.append(process.memory_info().rss)
    assert sizes[1] - sizes[0] < 2**20
