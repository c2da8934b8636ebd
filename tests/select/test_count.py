import numpy as np
import pytest

from cdmafs import CDMAFS
from tests import studies
from tests.synthetic import assert_same_bits, planted


@pytest.mark.parametrize("name", ["cells, raw, sparse", "bulk, uneven depth", "rare groups"])
@pytest.mark.parametrize("algorithm", ["exact", "approximate"])
def test_auto_keeps_markers_and_fewer_than_all_of_them(name, algorithm):
    views, _, masks = studies.draw(studies.COMMON[name], 0)
    selector = CDMAFS("auto", algorithm=algorithm).fit(views)
    for kept, mask in zip(selector.selected_, masks, strict=True):
        assert mask[kept].mean() > 0.9
        assert mask.sum() / 4 < len(kept) < mask.sum()


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.paper])
def test_auto_selects_what_its_count_would(make):
    views, _ = planted()
    chosen = make("auto").fit(views)
    assert_same_bits(chosen, make(list(map(len, chosen.selected_))).fit(views))


def test_the_count_is_the_first_within_two_percent_of_the_best():
    selector = CDMAFS(["auto", 4]).fit(planted(n_informative=12)[0])
    path, other = selector.alignment_path_
    assert (path.max(), other, len(selector.selected_[1])) == (1, None, 4)
    assert len(selector.selected_[0]) == np.argmax(path >= 0.98) + 1


def test_more_groups_need_more_features():
    counts = [
        len(CDMAFS("auto").fit(planted(400, [200], 40, groups)[0]).selected_[0])
        for groups in (2, 10)
    ]
    assert 2 * counts[0] <= counts[1]


def test_auto_may_stand_among_other_budgets_and_keeps_what_is_included():
    fits = CDMAFS(include=[range(20, 30), None]).fit_budgets(planted()[0], ["auto", 12])
    assert all(set(range(20, 30)) < set(fit.selected_[0]) for fit in fits)
    assert fits[1].alignment_path_ == [None, None]


def test_one_count_for_all_keeps_the_whole_of_a_narrower_view():
    with pytest.warns(UserWarning, match="View 1 has only 24 features.*keeps them all") as caught:
        selector = CDMAFS(26).fit(planted()[0])
    assert list(map(len, selector.selected_)) == [26, 24]
    assert caught[0].filename == __file__


def test_a_few_markers_in_a_wide_view_are_not_padded_with_noise(rng):
    X = studies.normal(rng, np.arange(500) % 3, 1000, 12, 3.0)
    assert CDMAFS("auto").fit(X).selected_[0].max() < 12
