from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from cdmafs._core.records import Structure
from cdmafs._fuse.targets import FusedTarget
from tests.synthetic import prepared


def confirmed(*coordinates):
    """The weight of the fused graph in the first view's target."""
    views = [replace(prepared(X), structure=Structure(X, 1.0, 1)) for X in coordinates]
    graph = sparse.csr_array(np.kron(np.eye(2), np.ones((len(coordinates[0]) // 2,) * 2)))
    target = FusedTarget(graph, views, np.ones(2), 1, [], 0, adds_components=True)
    return np.linalg.norm(target.factors(0)[0][:, 0])


@pytest.mark.parametrize("n", [30, 50, 400])
def test_views_confirm_each_other_only_beyond_chance(rng, n):
    independent = rng.normal(size=(10, 2, n, 10)).astype("f")
    assert np.mean([confirmed(*pair) for pair in independent]) < 0.2
    first, second = independent[0]
    assert confirmed(first, first + 0.05 * second) > 0.95
