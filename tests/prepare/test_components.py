import numpy as np
from numpy.testing import assert_allclose

from cdmafs._prepare.pca import denoise
from tests.synthetic import prepared


def test_coordinates_have_no_column_of_zeros_which_would_make_them_sparse(rng):
    groups = np.arange(600) % 3
    X = rng.normal(size=(600, 10)) + 3 * rng.normal(size=(3, 10))[groups]
    X[:, 5:] *= 0.05
    coordinates = denoise(prepared(X.astype("f")), 1).structure.coordinates
    assert 2 <= coordinates.shape[1] <= 5
    assert coordinates.any(axis=0).all()
    assert_allclose(np.linalg.norm(coordinates, axis=1), 1, rtol=1e-5)
