import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from cdmafs._core.records import Scaled
from cdmafs._prepare.copies import find_originals


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_near_copies_point_to_their_first_whatever_their_scale(rng, store):
    X = rng.normal(size=(200, 500))
    X[:, 300:320] = rng.normal(X[:, [7]], 0.02, (200, 20)) * rng.normal(size=20) + 0.1
    X[:, 400] = rng.normal(X[:, 9], 0.5)
    expected = np.arange(500)
    expected[300:320] = 7
    assert_array_equal(
        find_originals(Scaled(store(X.astype("f")), np.ones(500, bool)), 2), expected
    )


def test_among_few_samples_chance_likeness_makes_no_copies(rng):
    X = rng.normal(size=(4, 500)).astype("f")
    assert_array_equal(find_originals(Scaled(X, np.ones(500, bool)), 1), np.arange(500))
