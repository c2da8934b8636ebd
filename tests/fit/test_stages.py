import pytest

from cdmafs import CDMAFS
from cdmafs._fit.settings import read_settings
from cdmafs._fit.stages import choose_stages


@pytest.mark.parametrize(
    ("selector", "expected"),
    [
        (CDMAFS(), ["Recipe", True, True, True, "ScreenedSolver"]),
        (CDMAFS.paper(), ["FixedScaling", False, False, False, "FullSolver"]),
        (CDMAFS(scaling="tfidf"), ["FixedScaling", True, False, True, "ScreenedSolver"]),
    ],
)
def test_the_stages_are_those_of_the_table(selector, expected):
    settings = read_settings(selector.get_params(), ["view"])
    stages = choose_stages(settings, 100, None, needs_screen=False)
    assert expected == [
        type(stages.prepare[0].scaling).__name__,
        stages.prepare[0].pca is not None,
        stages.neighbors[0].needs_pca,
        stages.fuse.is_low_rank,
        type(stages.select[0]).__name__,
    ]
