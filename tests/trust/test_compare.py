import warnings

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_selection import VarianceThreshold

from cdmafs import CDMAFS, baselines
from cdmafs._trust.comparison import TrueDistances, nearest
from cdmafs._trust.trial import Trial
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
    (views, labels), seen, fit, refit = study(rng, n), [], CDMAFS._select, Trial.refit

    def record(self, given, budgets, client):
        seen.append((given.views[0].values.shape[0], given.labels is not None))
        return fit(self, given, budgets, client)

    def check(X, held_out, fitted, n_threads):
        assert set(fitted) == set(check.samples)
        assert set(held_out).isdisjoint(fitted)
        return nearest(X, held_out, fitted, n_threads)

    def remember(self, samples, budgets):
        check.samples = samples
        return refit(self, samples, budgets)

    monkeypatch.setattr(CDMAFS, "_select", record)
    monkeypatch.setattr(Trial, "refit", remember)
    monkeypatch.setattr("cdmafs._trust.comparison.nearest", check)
    with_labels = compare(CDMAFS(12), views, labels)
    assert {size for size, _ in seen} == sizes
    assert not any(given for _, given in seen)
    assert with_labels.drop(columns="accuracy").equals(compare(CDMAFS(12), views))


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_neighbours_are_those_of_the_centred_cosine(rng, store):
    X = (rng.random((90, 40)) * (rng.random((90, 40)) < 0.3)).astype("f")
    centered = X - X[30:].mean(axis=0)
    ridge = np.sqrt(0.05 * np.square(centered[30:]).sum(axis=1).mean())
    points = np.column_stack([centered, np.full(90, ridge)])
    cosines = points[:30] @ points[30:].T / np.linalg.norm(points[30:], axis=1)
    found = nearest(store(X), np.arange(30), np.arange(30, 90), 1)
    assert np.sort(found).tolist() == np.sort(np.argsort(-cosines)[:, :5]).tolist()


def test_preserved_runs_from_chance_to_the_true_neighbours():
    distances = TrueDistances(np.zeros((1, 1)), np.arange(1.0, 22)[:, None])
    found = [distances.preserved(np.arange(first, first + 5)[None]) for first in (0, 4, 8)]
    assert found == pytest.approx([1, 0.5, 0])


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
