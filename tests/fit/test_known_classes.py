import numpy as np
import pytest

from cdmafs import CDMAFS, NoStructureWarning
from tests import studies

presets = pytest.mark.parametrize("make", [CDMAFS, CDMAFS.panel, CDMAFS.paper])


@presets
def test_classes_survive_donors_that_each_hold_one_while_the_donors_are_discounted(rng, make):
    donors = np.arange(240) % 24
    X = studies.normal(rng, donors % 2, 100, 10, 2.0)
    X[:, 60:] += rng.normal(0, 2, (24, 40))[donors]
    selector = make(4).fit(X, graph=donors % 2, batches=donors)
    # Among 40 columns of donor effects, one may follow the classes by chance.
    assert (selector.selected_[0] < 10).sum() >= 3
    assert (selector.scores_[0][60:] == -0.5).sum() >= 38


def test_a_covariate_that_follows_the_classes_does_not_erase_them(rng):
    labels = np.arange(200) % 2
    X, score = studies.normal(rng, labels, 80, 8, 2.0), labels + rng.normal(0, 0.05, 200)
    assert CDMAFS(8).fit(X, graph=labels, covariates=score).selected_[0].max() < 8


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.panel])
@pytest.mark.usefixtures("short_passes")
def test_a_few_labels_steer_against_the_structure_of_many_samples(rng, make):
    labels, others = np.arange(6000) % 3, rng.integers(4, size=6000)
    X = np.hstack(
        [studies.normal(rng, labels, 40, 6, 4.0), studies.normal(rng, others, 20, 20, 4.0)]
    )
    selector = make(3).fit(X, graph=np.where(np.arange(6000) < 60, labels, np.nan))
    assert selector.selected_[0].max() < 6
    assert selector.graph_.shape == (6000, 6000)


@pytest.mark.parametrize("seed", range(3))
def test_one_small_class_against_the_rest_brings_its_marker(seed):
    labels = np.where(np.arange(600) < 8, 5, np.arange(600) % 5)
    X = studies.reads(np.random.default_rng(seed), labels, 100, 24, 1, np.zeros(600))
    kept = CDMAFS.panel(3).fit(X, graph=labels == 5).selected_[0]
    assert 5 in kept[kept < 24] % 6


@presets
@pytest.mark.parametrize("seed", range(3))
def test_labels_that_no_feature_follows_bring_a_warning(make, seed, recwarn):
    rng, labels = np.random.default_rng(seed), np.arange(200) % 4
    X = studies.reads(rng, labels, 300, 20, -1, np.zeros(200))
    make(4).fit(X, graph=labels)
    assert not [one for one in recwarn if "follows the labels" in str(one.message)]
    with pytest.warns(NoStructureWarning, match="No feature follows the labels"):
        make(4).fit(X, graph=rng.permutation(labels))


def test_a_batch_that_shares_no_group_is_named_and_labels_bring_its_markers_back(rng, recwarn):
    labels = np.arange(300) % 3
    X, batches = studies.normal(rng, labels, 100, 30, 3.0), rng.integers(2, size=300)
    CDMAFS(6).fit(X, batches=batches)
    assert not recwarn
    batches[labels == 2] = 2
    with pytest.warns(UserWarning, match="a batch of 100 samples shows none of the groups"):
        CDMAFS(6).fit(X, batches=batches)
    assert 2 in CDMAFS(6).fit(X, graph=labels, batches=batches).selected_[0] % 3
