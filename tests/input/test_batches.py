import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.model_selection import cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline

from cdmafs import CDMAFS, NoStructureWarning
from tests import studies
from tests.synthetic import assert_same_bits

N = 240
LABELS = np.arange(N) % 4
BATCHES = {
    "even": np.arange(N) // 80,
    "some of one sample": np.where(np.arange(N) < 30, -np.arange(N), np.arange(N) // 80 + 1),
    "lacking a group": np.where(LABELS == 0, 0, np.arange(N) // 80),
    "many small": np.arange(N) // 6,
}


def shifted(rng, batches, *, as_counts=False):
    """Columns 0 to 19 mark groups, and 20 to 59 mark batches more strongly."""
    views = []
    for width in (200, 100):
        means = 2.0 * studies.effects(LABELS, width, 20)
        numbers = np.unique(batches, return_inverse=True)[1]
        means[:, 20:60] += rng.normal(0, 2 if as_counts else 4, (N, 40))[numbers]
        views.append(
            sparse.csr_array(rng.poisson(np.exp(means - 1.5))) if as_counts else rng.normal(means)
        )
    return views


def kinds(selector):
    return set(np.digitize(np.concatenate(selector.selected_), [20, 60]).tolist())


@pytest.mark.parametrize("name", BATCHES)
@pytest.mark.parametrize("as_counts", [False, True])
@pytest.mark.parametrize("algorithm", ["exact", "approximate"])
def test_only_markers_are_kept_where_batches_are_stronger(rng, name, as_counts, algorithm):
    views, selector = (
        shifted(rng, BATCHES[name], as_counts=as_counts),
        CDMAFS(12, algorithm=algorithm),
    )
    assert 1 in kinds(selector.fit(views))
    assert kinds(selector.fit(views, batches=BATCHES[name])) == {0}


@pytest.mark.parametrize(
    "selector", [CDMAFS.paper(12, scaling="standard"), CDMAFS(12, solver="penalty"), CDMAFS("auto")]
)
def test_other_settings_ignore_batches_too(rng, selector):
    assert kinds(selector.fit(shifted(rng, BATCHES["even"]), batches=BATCHES["even"])) == {0}


def test_markers_are_found_although_batches_shift_them_too(rng):
    kept = []
    for _ in range(8):  # about one draw in four keeps a column or two of noise
        views = [studies.normal(rng, LABELS, 200, 20, 2.0) for _ in "ab"]
        views = [view + rng.normal(0, 2, (3, 200))[BATCHES["even"]] for view in views]
        kept += CDMAFS(16).fit(views, batches=BATCHES["even"]).selected_
    assert np.mean(np.array(kept) < 20) >= 0.97


def test_labels_are_matched_by_id_when_views_lack_samples(rng):
    first, second = (pd.DataFrame(v).add_prefix("s", axis=0) for v in shifted(rng, BATCHES["even"]))
    labels, views = (
        pd.Series(BATCHES["even"], first.index).map("abc".__getitem__),
        [first, second[:39:-1]],
    )
    expected = CDMAFS(12).fit(views, batches=BATCHES["even"])
    assert kinds(expected) == {0}
    shuffled = labels.sample(frac=1, random_state=0)
    for given in shuffled, shuffled.astype("category"), shuffled.to_dict(), shuffled.to_frame():
        assert_same_bits(CDMAFS(12).fit(views, batches=given), expected)


def test_one_batch_changes_nothing(rng):
    views = shifted(rng, BATCHES["even"])
    assert_same_bits(CDMAFS(5).fit(views, batches=["a"] * N), CDMAFS(5).fit(views))


def test_views_that_hold_only_batches_have_no_structure(rng):
    views = [view[:, 20:] for view in shifted(rng, BATCHES["even"])]
    with pytest.warns(NoStructureWarning):
        CDMAFS(5).fit(views, batches=BATCHES["even"])


def test_batches_pass_through_a_pipeline_and_metadata_routing(rng):
    X, batches = shifted(rng, BATCHES["even"])[0], BATCHES["even"]
    pipeline = make_pipeline(CDMAFS(12), GaussianNB())
    assert kinds(pipeline.fit(X, LABELS, cdmafs__batches=batches)[0]) == {0}
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline[0].set_fit_request(batches=True)
        assert cross_val_score(pipeline, X, LABELS, cv=2, params={"batches": batches}).min() > 0.9


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([0, 1], "2 entries, but there are 240"),
        (range(N), "a batch of its own"),
        ("donor", "the column of obs itself"),
        ([None] + [0] * (N - 1), "no value for sample 's0'"),
        (pd.array([1] * (N - 1) + [pd.NA]), "no value for sample 's239'"),
        (pd.Series(0, [f"s{i}" for i in range(1, N)]), "lacks 1 .*'s0'"),
    ],
)
def test_unusable_labels_are_refused(rng, batches, message):
    with pytest.raises(ValueError, match=message):
        CDMAFS(2).fit(pd.DataFrame(rng.random((N, 5))).add_prefix("s", axis=0), batches=batches)


@pytest.mark.parametrize("settings", [{}, {"scaling": "standard"}, {"objective": "unnormalized"}])
def test_room_beyond_the_markers_goes_to_noise_before_batch_columns(rng, settings):
    views = [studies.normal(rng, LABELS, 200, 8, 3.0) for _ in "ab"]
    for view in views:
        view[:, 20:60] += 4 * BATCHES["even"][:, None]
    assert kinds(CDMAFS(20, **settings).fit(views, batches=BATCHES["even"])) == {0, 2}


def test_weighted_links_cross_batches_too(rng):
    batches = BATCHES["even"]
    graph = CDMAFS(5, weighting="dot").fit(shifted(rng, batches), batches=batches).graph_.tocoo()
    assert np.mean(batches[graph.row] != batches[graph.col]) == pytest.approx(2 / 3, abs=0.05)
