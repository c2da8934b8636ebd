"""Each stage beside the fastest alternatives."""

from functools import cache, partial

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import blas
from sklearn.neighbors import NearestNeighbors

from benchmarks.quality.score import load_prepared
from benchmarks.speed import rivals
from cdmafs import Alignment, transition_matrix
from cdmafs._compute.workers import Workers
from cdmafs._core.graphs import directed_graph, link_either_way
from cdmafs._fuse.fusion import Diffusion, strongest_links
from cdmafs._neighbors import nearest_neighbors
from tests import twins

SPARSE = {"BBC Sport": ("bbcsport_counts", 0), "Reuters": ("reuters", 0), "CNN text": ("cnn", 0)}
DENSE = {"CNN image": ("cnn", 1), "hdigit": ("hdigit", 0)}
QUICK_SAMPLES = 100


@cache
def problem(name, quick):
    source, view = (SPARSE | DENSE)[name]
    X = load_prepared(source)[0][view][: QUICK_SAMPLES if quick else None]
    return X, link_either_way((transition_matrix(X) > 0).astype(float))


def evaluation(kind, X, graph):
    return partial(kind(X, graph).value_and_grad, np.ones(X.shape[1], X.dtype))


def square_gemm(X, _):
    """As many flops as the dense kernel, 2 n^2 D, in the shape that suits BLAS best."""
    side = round((X.shape[0] ** 2 * X.shape[1]) ** (1 / 3))
    a, out = np.ones((side, side), order="F"), np.empty((side, side), order="F")
    return partial(blas.dgemm, 1.0, a, a, c=out, overwrite_c=True)


EVALUATIONS = {
    "cdmafs": partial(evaluation, Alignment),
    "NumPy": partial(evaluation, twins.Alignment),
    "gemm": square_gemm,
    "cdmafs, float32": lambda X, graph: evaluation(Alignment, X.astype(np.float32), graph),
    "PyTorch": rivals.pytorch,
    "KeOps": rivals.keops,
}
# KeOps compiles a loop over the columns, and is made for few of them.
RACES = [
    (name, contender)
    for name in SPARSE | DENSE
    for contender in EVALUATIONS
    if (contender != "gemm" or name in DENSE)
    and (contender != "KeOps" or name in ("BBC Sport", "CNN image"))
]


@pytest.mark.parametrize(("name", "contender"), RACES)
def test_value_and_gradient(race, quick, name, contender):
    X, graph = problem(name, quick)
    result = race(f"Value and gradient, {name}", contender, EVALUATIONS[contender](X, graph))
    if contender != "gemm":
        reference = twins.Alignment if contender.startswith("cdmafs") else Alignment
        _, expected = evaluation(reference, X, graph)()
        assert np.abs(np.asarray(result[-1]) - expected).max() < 1e-3 * np.abs(expected).max()


@pytest.mark.parametrize("contender", ["cdmafs", "scikit-learn"])
@pytest.mark.parametrize("name", ["CNN text", "CNN image", "hdigit"])
def test_neighbors(race, quick, name, contender):
    X, _ = problem(name, quick)
    calls = {
        "cdmafs": lambda: nearest_neighbors(X, 5, Workers())[0],
        "scikit-learn": lambda: (
            NearestNeighbors(algorithm="brute", n_jobs=-1).fit(X).kneighbors(return_distance=False)
        ),
    }
    found = race(f"Exact 5 neighbours, {name}", contender, calls.pop(contender))
    [other] = calls.values()
    assert (found == other()).mean() > 0.8  # the two break ties differently


def fused_graph(transitions):
    diffusion = Diffusion.of(transitions, np.ones(len(transitions)), 0.01, 20)
    return link_either_way(directed_graph(strongest_links(diffusion, 5, Workers()), float))


@pytest.mark.parametrize("contender", ["cdmafs", "SciPy"])
@pytest.mark.parametrize("name", ["cnn", "handwritten"])
def test_diffusion(race, quick, name, contender):
    views = [view[: QUICK_SAMPLES if quick else None] for view in load_prepared(name)[0]]
    transitions = [transition_matrix(view) for view in views]
    fusers = {"cdmafs": fused_graph, "SciPy": twins.fused_graph}
    call, [other] = partial(fusers.pop(contender), transitions), fusers.values()
    graph = sparse.csr_array(race(f"Cross diffusion to G, {name}", contender, call))
    assert (graph != sparse.csr_array(other(transitions))).nnz < 0.01 * graph.nnz
