import numpy as np
import pytest

from cdmafs import CDMAFS
from tests import studies

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def paired(rng, n):
    return [X for X, _ in studies.gaussians(n, 3, (80, 60), 15, 3.0)(rng)]


@pytest.mark.parametrize("n", [40, 300])
def test_views_that_share_nothing_warn_and_paired_ones_do_not(rng, n):
    first, second = paired(rng, n)
    assert CDMAFS(5).fit([first, second]).view_weights_.min() > 0.5
    with pytest.warns(UserWarning, match=r"views \[2\] have structure, but share none"):
        CDMAFS(5).fit([first, second, rng.permutation(second)])


def test_a_view_without_a_say_warns_unless_the_caller_silenced_it(rng):
    views = [paired(rng, 200)[0], rng.normal(size=(200, 50))]
    with pytest.warns(UserWarning, match="View 1 has next to no say"):
        CDMAFS(5).fit(views)
    assert CDMAFS(5, view_weights=[1, 0]).fit(views).view_weights_.tolist() == [1, 0]


@pytest.mark.parametrize("seed", range(20))
def test_a_small_table_with_a_few_clear_markers_has_structure(seed):
    X = studies.normal(np.random.default_rng(seed), np.arange(60) % 3, 24, 6, 6.0)
    assert (CDMAFS(6).fit(X).selected_[0] < 6).sum() >= 4
