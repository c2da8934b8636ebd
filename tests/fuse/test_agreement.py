from dataclasses import replace

import numpy as np
import pytest

from cdmafs._core.records import Structure
from cdmafs._fuse.doubts import find_agreements
from tests.synthetic import prepared


def beyond_chance(*coordinates):
    views = [replace(prepared(X), structure=Structure(X, 1.0, 1)) for X in coordinates]
    found, by_chance = (matrix[0, 1] for matrix in find_agreements(views, 1))
    return (found - by_chance) / (1 - by_chance)


@pytest.mark.parametrize("n", [30, 50, 400])
def test_views_agree_only_beyond_chance(rng, n):
    independent = rng.normal(size=(10, 2, n, 10)).astype("f")
    assert np.mean([beyond_chance(*pair) for pair in independent]) < 0.04
    first, second = independent[0]
    assert beyond_chance(first, first + 0.05 * second) > 0.9
