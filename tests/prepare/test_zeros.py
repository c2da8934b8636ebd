import numpy as np
import pytest
from cdmafs._prepare.zeros import restore_zeros
from numpy.testing import assert_allclose
from scipy import sparse

from cdmafs._core.arrays import to_dense


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("rate", [0.1, 1.5])
def test_a_shift_of_each_row_is_undone(rng, rate, store):
    logged = np.log1p(rng.poisson(rate, (40, 300)))
    shifted = store(logged + rng.normal(size=(40, 1)))
    assert_allclose(to_dense(restore_zeros(shifted, 2)), logged, atol=1e-12)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=(40, 300)).round(1),
        lambda rng: rng.normal(size=(40, 60)).repeat(5, axis=1),
        lambda rng: rng.choice([1, 2, 3], (40, 300), p=[0.002, 0.5, 0.498]),
        lambda rng: rng.integers(np.repeat([[1], [3]], 20, axis=0), 6, (40, 300)),
        lambda rng: rng.integers(1, 3, (40, 10)),
        lambda rng: rng.poisson(2, (40, 300)),
    ],
    ids=["rounded", "copied", "ordinal", "ratings", "narrow", "counts"],
)
def test_other_views_stay_as_they_are(rng, draw):
    values = draw(rng)
    assert restore_zeros(values, 1) is values
