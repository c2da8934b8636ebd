import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cdmafs._kernels.hashing import SKETCH_WIDTH, match_parallel
from tests.twins import unit_rows


def matches(vectors, rows, claims, least, n_hashes):
    found, units = np.full((n_hashes, len(vectors)), -1), unit_rows(vectors)
    by_claim = rows[np.argsort(-claims[rows], kind="stable")]
    for number, own in enumerate(found):
        signs = np.roll(vectors[by_claim] > 0, -(number * SKETCH_WIDTH // n_hashes), axis=1)
        hashes = (signs ^ signs[:, :1])[:, : len(rows).bit_length() + 3]
        _, firsts, buckets = np.unique(hashes, axis=0, return_index=True, return_inverse=True)
        best = by_claim[firsts[buckets.ravel()]]
        is_parallel = np.abs((units[by_claim] * units[best]).sum(axis=1)) > least
        own[by_claim] = np.where(is_parallel & (best != by_claim), best, -1)
    return found


@pytest.mark.parametrize("n_threads", [1, 3])
def test_matches_are_those_of_numpy(rng, simd, n_threads):
    vectors = rng.normal(rng.normal(size=(1000, SKETCH_WIDTH)).repeat(5, axis=0), 0.1)
    vectors = (vectors * rng.normal(size=(5000, 1))).astype("f")
    given = vectors, np.arange(3, 5000), rng.integers(3, size=5000) * 1.0, 0.99, 8
    found = match_parallel(*given, n_threads)
    assert_array_equal(found, matches(*given))
    assert 0.1 < (found >= 0).mean() < 0.5
