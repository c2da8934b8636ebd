from dataclasses import replace

import numpy as np
import pytest

from cdmafs._core.records import Structure
from cdmafs._fuse.doubts import find_sharing
from tests.synthetic import prepared


def is_shared(*coordinates):
    views = [replace(prepared(X), structure=Structure(X, 0.0, 0)) for X in coordinates]
    return find_sharing(views, 1, 10).is_shared[0, 1]


@pytest.mark.parametrize("n", [30, 50, 400])
def test_views_agree_only_beyond_chance(rng, n):
    independent = rng.normal(size=(50, 2, n, 10)).astype("f")
    assert not any(is_shared(*pair) for pair in independent)
    first, second = independent[0]
    assert is_shared(first, first + 0.05 * second)


def test_one_weak_component_in_common_is_found(rng):
    first, second = rng.normal(size=(2, 400, 10)).astype("f")
    second[:, 7] += 0.7 * first[:, 4]
    assert is_shared(first, second)
    assert not is_shared(first, np.delete(second, 7, axis=1))
