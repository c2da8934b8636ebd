import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdmafs import CDMAFS
from tests import default_twin, studies

VIEWS = {
    "sparse counts": lambda rng, y: rng.poisson(0.4 + 3 * studies.effects(y, 150, 45)),
    "full counts": lambda rng, y: studies.reads(rng, y, 150, 45, 4, rng.normal(0, 0.3, len(y))),
    "intensities": lambda rng, y: np.exp(
        studies.normal(rng, y, 150, 45, 2.5) + 3 * rng.random((len(y), 1))
    ),
    "measurements": lambda rng, y: studies.normal(rng, y, 40, 15, 2.5) * rng.lognormal(0, 3, 40),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "names", [("sparse counts", "measurements"), ("intensities", "full counts")], ids=" and ".join
)
def test_the_default_is_its_formulas(names, seed):
    rng, labels = np.random.default_rng(seed), np.arange(60) % 3
    views, kinds = [VIEWS[name](rng, labels) for name in names], [n.split()[-1] for n in names]
    fit = CDMAFS(8).fit(views)
    orders, weights, graph = default_twin.fit(views, kinds, 8)
    assert fit.scaling_ == kinds
    assert_allclose(fit.view_weights_, weights, rtol=1e-3)
    assert_array_equal(fit.graph_.toarray(), graph)
    assert [np.argsort(ranks)[:8].tolist() for ranks in fit.ranking_] == orders
