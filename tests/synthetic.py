"""Data whose answer is planted."""

import tracemalloc

import numpy as np
from scipy import sparse

from cdmafs._core.records import Prepared, View


def planted(n=120, widths=(30, 24), n_informative=5, n_groups=3, gap=2.0, seed=0):
    """Dense views in which only the first columns tell the groups apart."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % n_groups
    views = [rng.normal(size=(n, width)) for width in widths]
    for view in views:
        centers = rng.normal(size=(n_groups, n_informative))
        view[:, :n_informative] += gap * ((centers - centers.mean(0)) / centers.std(0))[labels]
    return views, labels


def topics(n=150, width=200, n_informative=30, n_groups=3, n_views=2, seed=0):
    """Sparse counts in which each of the first columns is a word of one topic."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % n_groups
    rates = np.full((n, width), 0.04)
    rates[:, :n_informative] = 0.6 * (np.arange(n_informative) % n_groups == labels[:, None])
    return [sparse.csr_array(rng.poisson(rates)) for _ in range(n_views)], labels


def rings(n=400, width=30, seed=0):
    """Columns of noise, then two that hold concentric rings."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 2
    angles, radii = rng.uniform(0, 2 * np.pi, n), np.where(labels, 2, 0.3)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.hstack([rng.normal(size=(n, width - 2)), radii[:, None] * circle]), labels


def class_graph(labels):
    return (labels[:, None] == labels).astype(float)


def random_view(rng, n, width, layout):
    """A view that takes the named path through the kernels."""
    mixed = np.where(np.arange(width) % 2, 0.85, 0.05)
    density = {"dense": 1, "sparse": 0.08, "mixed": mixed}[layout]
    return 0.3 * rng.normal(size=(n, width)) * (rng.random((n, width)) < density)


def random_graph(rng, n):
    weights = rng.random((n, n)) * (rng.random((n, n)) < 0.05)
    return sparse.csr_array(weights + weights.T)


def assert_same_selection(first, second):
    assert [s.tolist() for s in first.selected_] == [s.tolist() for s in second.selected_]


def assert_same_bits(first, second):
    for name in ("scores_", "weights_", "history_", "alignment_"):
        for a, b in zip(getattr(first, name), getattr(second, name), strict=True):
            np.testing.assert_array_equal(a, b)
    assert (first.graph_ != second.graph_).nnz == 0


def peak_bytes(function, *arguments):
    """The most memory that a call holds at once."""
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def prepared(X, batches=None):
    """A view whose values are taken as they are."""
    return Prepared.of(View(0, X, np.arange(X.shape[0]), batches), X, np.ones(X.shape[1], bool))
