import numpy as np
import pytest

from cdmafs._prepare.pca import noise_edge


@pytest.mark.parametrize("shape", [(400, 100), (100, 1000)])
def test_the_edge_is_what_independent_columns_give(rng, shape):
    deviations = rng.uniform(0.2, 1, shape[1])
    tops = [
        np.linalg.norm(rng.normal(size=shape) * deviations, 2) ** 2 / shape[0] for _ in range(30)
    ]
    edge, scale = noise_edge(deviations**2, shape[0])
    # The Tracy-Widom law has mean -1.21 and deviation 1.27.
    assert (np.mean(tops) - edge) / scale == pytest.approx(-1.21, abs=0.8)
    assert np.std(tops) / scale == pytest.approx(1.27, rel=0.4)


def test_equal_variances_give_the_marchenko_pastur_edge():
    assert noise_edge(np.full(400, 3.0), 100)[0] == pytest.approx(3 * (1 + 2) ** 2)
