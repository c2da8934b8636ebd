import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdmafs import CDMAFS, cross_diffuse, transition_matrix
from cdmafs._fuse.fusion import Diffusion
from cdmafs._kernels.diffusion import swept_matrix
from tests import twins
from tests.synthetic import planted


def walks(n_views, n=75):
    return [transition_matrix(view) for view in planted(n, [8] * n_views)[0]]


@pytest.mark.parametrize("n_views", [1, 2, 3, 5])
@pytest.mark.parametrize("n_steps", [0, 1, 4, 21])
def test_diffusion_matches_scipy(n_views, n_steps):
    transitions = walks(n_views)
    expected = twins.cross_diffuse(transitions, 0.3, n_steps)
    assert_allclose(cross_diffuse(transitions, 0.3, n_steps), expected, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("n_views", [2, 3])
def test_float32_stays_float32(n_views):
    fused = cross_diffuse([P.astype(np.float32) for P in walks(n_views)])
    assert fused.dtype == np.float32
    assert_allclose(fused, twins.cross_diffuse(walks(n_views)), atol=1e-6)


def test_a_view_of_double_weight_counts_twice_in_each_mean():
    first, second, third = (P.toarray() for P in walks(3))
    statuses = [
        first @ (second + third) / 2 @ first.T,
        second @ (2 * first + third) / 3 @ second.T,
        third @ (2 * first + second) / 3 @ third.T,
    ]
    found = swept_matrix(Diffusion.of(walks(3), np.array([2.0, 1, 1]), 0, 1), 2)
    assert_allclose(found, np.average(statuses, axis=0, weights=[2, 1, 1]), atol=1e-14)


@pytest.mark.parametrize(("n_views", "n"), [(1, 90), (2, 1100), (3, 90)])
def test_the_papers_graph_matches_scipy(n_views, n):
    views, _ = planted(n, [8] * n_views)
    transitions = [twins.transition_matrix(twins.unit_rows(view)) for view in views]
    graph = CDMAFS.paper(2, n_diffusion_steps=5).fit(views).graph_
    assert (graph.toarray() == twins.fused_graph(transitions, n_steps=5)).all()


@pytest.mark.parametrize(
    ("transitions", "message"),
    [([], "one matrix for each view"), ([np.eye(3), np.eye(4)], r"transitions\[1\] has shape")],
)
def test_mismatched_transitions_are_named(transitions, message):
    with pytest.raises(ValueError, match=message):
        cross_diffuse(transitions)
