import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdmafs._compute.products import times_dense
from tests.synthetic import random_graph


@pytest.mark.parametrize("width", [1, 15, 16, 17, 40])
def test_a_product_takes_any_width_and_each_column_has_the_same_bits(rng, width):
    graph, dense = random_graph(rng, 300), rng.random((300, 40), dtype=np.float32)
    found = times_dense(graph, dense[:, :width], 2)
    assert_allclose(found, graph @ dense[:, :width], rtol=1e-5)
    assert_array_equal(found, times_dense(graph, dense, 1)[:, :width])
