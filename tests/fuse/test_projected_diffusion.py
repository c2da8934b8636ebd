import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from cdmafs._compute.workers import Algorithm, Workers
from cdmafs._core.arrays import unit_rows
from cdmafs._fuse.fusion import Diffusion, diffuse_in_subspace, link_most_similar
from tests import twins


@pytest.mark.parametrize("n_views", [1, 2, 3])
def test_a_full_basis_gives_the_exact_diffusion_of_symmetric_walks(rng, n_views):
    n = 40
    shuffles = (np.eye(n)[rng.permutation(n)] for _ in range(n_views))
    walks = [sparse.csr_array((P + P.T + 4 * np.eye(n)) / 6) for P in shuffles]
    F = diffuse_in_subspace(Diffusion.of(walks, np.ones(n_views), 0.5, 3), np.eye(n), 2)
    expected = twins.center(twins.cross_diffuse(walks, 0.5, 3) - 0.5 * np.eye(n))
    assert_allclose(F @ F.T / np.square(F).sum(), expected / expected.trace(), atol=1e-6)


def test_sampled_links_are_mostly_links_of_the_full_graph(rng, monkeypatch):
    # Few digits make the products exact in float32 too, and some of them equal.
    points = np.round(256 * unit_rows(rng.normal(size=(1500, 5)))) / 256
    monkeypatch.setattr("cdmafs._fuse.fusion._COMPARED_PAIRS", 1500 * 400)
    algorithms = (Algorithm(Workers(2), 0, is_exact) for is_exact in (True, False))
    full, sampled = (link_most_similar(points, 150, algorithm) for algorithm in algorithms)
    assert (full.toarray() == twins.link_lowest(-points @ points.T, 150)).all()
    assert sampled.sum(axis=1).min() >= 40
    assert (full * sampled).sum() > 0.9 * sampled.sum()


def test_sampled_links_favour_no_place_in_the_shuffle(rng):
    points = unit_rows(rng.normal(size=(4000, 8)))
    degrees = link_most_similar(points, 280, Algorithm(Workers(2), 1, False)).sum(axis=1)
    by_place = degrees[np.random.default_rng(1).permutation(4000)].reshape(10, -1).mean(axis=1)
    assert by_place.max() < 1.05 * by_place.min()
