import pytest

from cdmafs import CDMAFS
from cdmafs._fit.route import choose_route
from cdmafs._fit.settings import read_settings
from cdmafs._input.containers import split
from cdmafs._input.views import read_views
from tests.synthetic import planted


@pytest.mark.parametrize(
    ("selector", "expected"),
    [
        (CDMAFS(), [True, "subspace", "ScreenedSolver"]),
        (CDMAFS.paper(), [False, "full", "PenaltySolver"]),
        (CDMAFS.panel(), [True, "walk", "PanelSolver"]),
        (CDMAFS(objective="unnormalized"), [True, "subspace", "PenaltySolver"]),
        (CDMAFS.paper(objective="normalized"), [True, "full", "ScreenedSolver"]),
    ],
)
def test_the_route_is_that_of_the_table(selector, expected):
    settings, study = read_settings(selector.get_params(), [0, 1]), read_views(split(planted()[0]))
    route = choose_route(settings, study, [[2, 2]])
    assert [route.needs_pca, route.graph, route.solver.__name__] == expected
