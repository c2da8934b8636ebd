import warnings

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_selection import VarianceThreshold
from sklearn.preprocessing import normalize

from cdmafs import CDMAFS, baselines
from cdmafs._trust.scoring import Scorer, cosines
from cdmafs.evaluation import compare
from tests import studies


def study(rng, n=200):
    """Markers in the first 12 columns, and noise of higher variance in the last 20."""
    labels, ids = np.arange(n) % 4, [f"s{i}" for i in range(n)]
    units = np.where(np.arange(80) < 60, 1, 10)
    views = {
        name: pd.DataFrame(studies.normal(rng, labels, 80, 12, 3.5) * units, ids).add_prefix("f")
        for name in ("rna", "protein")
    }
    return views, pd.Series(np.array(list("abcd"))[labels], ids)


def rows(table, view="rna"):
    return table[table["view"] == view].set_index("selection")


def test_a_good_selection_leads_its_rivals(rng):
    views, labels = study(rng)
    table = compare(CDMAFS(12), views, labels[::-1], {"ours": {"rna": ["f0", "f1"]}})
    assert list(table) == ["view", "selection", "n_features", "preserved", "stability", "accuracy"]
    assert list(rows(table, "protein").index) == ["selected", "variance", "random", "all"]
    own = rows(table)
    assert own["n_features"].to_dict() == {
        "selected": 12,
        "variance": 12,
        "random": 12,
        "all": 80,
        "ours": 2,
    }
    assert own["preserved"]["selected"] > own["preserved"]["ours"] > own["preserved"]["variance"]
    assert own["accuracy"]["selected"] > 0.97
    assert own["accuracy"]["variance"] == pytest.approx(0.25, abs=0.07)
    assert own["stability"]["selected"] == 1
    assert own["stability"][["all", "ours"]].isna().all()


def test_on_noise_stability_is_near_chance(rng):
    own = rows(compare(CDMAFS(30), rng.normal(size=(200, 300))), 0)
    assert own["stability"]["selected"] == pytest.approx(0.1, abs=0.07)
    assert "accuracy" not in own


@pytest.mark.parametrize(("n", "sizes"), [(200, {100}), (60, {30, 48})])
def test_neither_held_out_samples_nor_labels_reach_the_selector(rng, monkeypatch, n, sizes):
    (views, labels), seen, select, prepare = study(rng, n), [], CDMAFS._select, Scorer.__init__

    def record(self, study, *arguments):
        assert study.labels is study.graph is None
        seen.append(study.views[0].values[:, 0])
        return select(self, study, *arguments)

    def check(self, reference, fold, *arguments):
        first_column = reference.trial.study.views[0].values[:, 0]
        assert set(seen[-1]) == set(first_column[fold.fitted])
        assert set(seen[-1]).isdisjoint(first_column[fold.held_out])
        prepare(self, reference, fold, *arguments)

    monkeypatch.setattr(CDMAFS, "_select", record)
    monkeypatch.setattr(Scorer, "__init__", check)
    with_labels = compare(CDMAFS(12, n_threads=1), views, labels).drop(columns="accuracy")
    assert set(map(len, seen)) == sizes
    pd.testing.assert_frame_equal(with_labels, compare(CDMAFS(12, n_threads=1), views))


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_similarities_are_centred_cosines(rng, store):
    X = (rng.random((90, 40)) * (rng.random((90, 40)) < 0.3)).astype("f")
    centered = X - X[30:].mean(axis=0)
    ridge = np.sqrt(0.05 * np.square(centered[30:]).sum(axis=1).mean())
    points = normalize(np.column_stack([centered, np.full(90, ridge)]))
    np.testing.assert_allclose(cosines(store(X), 30, 1), points[:30] @ points[30:].T, atol=1e-5)


def test_preserved_runs_from_chance_to_the_true_neighbours(rng):
    X = np.hstack([20 * np.eye(10).repeat(20, axis=0).repeat(3, axis=1), np.zeros((200, 30))])
    panels = {"markers": range(30), "noise": range(30, 60)}
    scores = rows(compare(CDMAFS(2), rng.normal(X), panels=panels), 0)["preserved"]
    assert scores["markers"] > 0.9 > 0.1 > scores["noise"]


def counts_of(rng, types, width=100):
    """Counts in which each of the first 12 columns marks one of four types."""
    marks = (types[:, None] == np.arange(width) % 4) & (np.arange(width) < 12)
    return rng.poisson(np.where(marks, 20, 1))


def test_preserved_gives_a_rare_type_more_say_than_its_share(rng):
    types = np.repeat([0, 1, 2, 3], [320, 320, 320, 40])
    common = [column for column in range(12) if column % 4 < 3]
    panels = {"with": range(12), "without": common}
    X = counts_of(rng, types)
    X[types == 3, :12:4] = rng.poisson(20, (40, 3))  # it is a subtype of the first
    scores = rows(compare(CDMAFS(2), X, panels=panels), 0)["preserved"]
    assert scores["with"] - scores["without"] > 0.04


def test_each_label_has_its_recall(rng):
    views, labels = study(rng)
    labels = labels.map({"a": 7, "b": 8, "c": 9, "d": 10})
    arguments = CDMAFS(12), views, labels, {"two": {"rna": ["f0", "f4", "f1", "f5"]}}
    table = rows(compare(*arguments, by_label=True))
    recalls = table.loc["two"].set_index("label")["accuracy"]
    assert recalls[[7, 8]].min() > 0.9 > 0.65 > recalls[[9, 10]].max()
    assert recalls.mean() == pytest.approx(rows(compare(*arguments))["accuracy"]["two"])
    assert set(table["n_samples"]) == {50}


def test_views_that_complement_each_other_do_better_together(rng):
    labels, views = np.arange(200) % 4, rng.normal(size=(2, 200, 40))
    views[0, :, :4] += 4 * (labels[:, None] % 2)
    views[1, :, :4] += 4 * (labels[:, None] // 2)
    views[1, :10] = np.nan
    table = compare(CDMAFS(4), list(views), labels).query("selection == 'selected'")
    assert table["view"].tolist() == [0, 1, "together"]
    assert table["n_features"].tolist() == [4, 4, 8]
    assert table["accuracy"][:2].max() < 0.6 < 0.9 < table["accuracy"].iloc[2]


def test_a_panel_is_scaled_by_its_own_totals(rng):
    types = np.arange(200) % 2
    rates = np.where(types[:, None] == np.arange(100) // 10 % 2, 150, 50)
    panels = {"one side": range(10), "both": range(5, 15)}
    scores = rows(compare(CDMAFS(2), rng.poisson(rates), types, panels), 0)["accuracy"]
    assert scores["one side"] < 0.9 < 0.99 < scores["both"]


@pytest.mark.parametrize("n_replicates", [2, 5])
def test_replicates_do_not_flatter_noise(rng, n_replicates):
    X = rng.normal(rng.normal(size=(60, 300)).repeat(n_replicates, axis=0), 0.25)
    own = rows(compare(CDMAFS(30), X, (np.arange(60) % 2).repeat(n_replicates)), 0)
    assert own["accuracy"].max() < 0.65
    assert own["stability"]["selected"] < 0.2


def test_small_tight_classes_are_not_taken_for_replicates(rng):
    labels = np.arange(120) % 10
    X = rng.normal(10 * rng.normal(size=(10, 50))[labels])
    assert rows(compare(CDMAFS(20), X, labels), 0)["accuracy"]["selected"] > 0.8


def test_markers_that_hold_in_one_batch_fail_in_a_new_one(rng):
    labels, batches, X = np.arange(240) % 2, np.arange(240) // 120, rng.normal(size=(240, 60))
    X[:, :12] += 4 * labels[:, None] * (batches[:, None] == np.arange(12) % 2)
    own = rows(compare(CDMAFS(6), X, labels, batches=batches), 0).loc["selected"]
    assert own["accuracy"] > 0.8 > 0.65 > own["accuracy_new_batches"]
    assert own["preserved"] > own["preserved_new_batches"]


def test_threads_do_not_change_the_table(rng):
    views, labels = study(rng)
    tables = [compare(CDMAFS.panel(6, n_threads=count), views, labels) for count in (1, 3)]
    assert tables[0].equals(tables[1])


@pytest.mark.parametrize(
    "selector",
    [
        CDMAFS.panel(12),
        CDMAFS.paper(12, scaling="standard"),
        CDMAFS("auto"),
        CDMAFS(12, include={"rna": ["f70"]}, exclude={"rna": ["f0"]}),
        baselines.LaplacianScore(12, scaling="standard"),
        baselines.MVFS(12, scaling="standard", n_clusters=4, n_iter=3),
    ],
    ids=repr,
)
def test_any_selector_can_be_compared(rng, selector):
    own = rows(compare(selector, study(rng, 120)[0], panels={"ours": {"rna": ["f0", "f1"]}}))
    assert own["preserved"]["selected"] > own["preserved"]["random"] + 0.1
    assert not hasattr(selector, "selected_")


def test_every_input_of_fit_is_taken(rng, monkeypatch):
    (views, labels), score = study(rng), rng.normal(size=200)
    rna, gappy = views["rna"], views["rna"].mask(rng.random((200, 80)) < 0.05)
    ring = sparse.csr_array(labels.to_numpy()[:, None] == labels.to_numpy())
    monkeypatch.setattr("cdmafs._input.views.MOST_SAMPLES", 160)
    for selector, X, given in (
        (CDMAFS(12), anndata.AnnData(rna), {"graph": labels[:150]}),
        (CDMAFS(12), sparse.csc_array(rna), {"graph": ring}),
        (CDMAFS(12), dask.array.from_array(rna.to_numpy(), (50, -1)), {"covariates": score}),
        (
            CDMAFS(12, views=[80, 80]),
            np.hstack([rna, rna[::-1]]),
            {"batches": np.arange(200) // 70},
        ),
        (CDMAFS(12, impute="mean"), [gappy[:150], views["protein"][:49:-1]], {"graph": ring}),
    ):
        assert (
            rows(compare(selector, X, labels.to_numpy(), **given), 0)["accuracy"]["selected"] > 0.9
        )


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"labels": ["a", "b"]}, ValueError, "labels has 2 entries"),
        ({"panels": ["f0"]}, TypeError, "panels must be a dict"),
        ({"panels": {"random": {"rna": ["f0"]}}}, ValueError, "names another row"),
        ({"panels": {"ours": {"rna": ["g0"]}}}, ValueError, r"panels\['ours'\] lists 'g0'"),
        ({"panels": {"ours": []}}, ValueError, "has no features"),
        ({"by_label": True}, ValueError, "by_label needs labels"),
        ({"batch": [0]}, TypeError, "takes no argument 'batch'"),
        ({"selector": VarianceThreshold()}, TypeError, "must be a CDMAFS"),
        ({"X": np.eye(19)}, ValueError, "too few to judge"),
    ],
)
def test_bad_arguments_are_refused(rng, arguments, error, message):
    with pytest.raises(error, match=message):
        compare(**{"selector": CDMAFS(3), "X": study(rng)[0]} | arguments)


def test_pairs_that_are_declared_as_batches_stay_together(rng):
    own = rows(compare(CDMAFS(12), study(rng)[0], batches=np.arange(200) // 2))
    assert own["stability"]["selected"] > 0.9


@pytest.mark.parametrize("name", ["batches", "graph"])
def test_leaving_out_an_argument_of_the_fit_is_pointed_out(rng, name):
    X, given = rng.normal(size=(120, 20)), {name: np.arange(120) % 2}
    selector = CDMAFS(3).fit(X, **given)
    with pytest.warns(UserWarning, match=f"fitted with {name}"):
        compare(selector, X)
    with warnings.catch_warnings(action="error"):
        compare(selector, X, **given)
