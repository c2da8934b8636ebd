import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import roc_auc_score

from cdmafs import CDMAFS
from cdmafs._trust.markers import find_markers
from tests import studies
from tests.synthetic import planted

COLUMNS = [
    "view",
    "feature",
    "selected",
    "own",
    "shared",
    "q_value",
    "represented_by",
    "correlation",
    "marks",
    "auc",
    "detected",
    "load",
    "stand_in",
]


@pytest.mark.parametrize("as_counts", [False, True])
@pytest.mark.parametrize("n_missing", [0, 100])
def test_shared_markers_are_discovered_and_private_ones_are_not(rng, as_counts, n_missing):
    views = [view.astype(float) for view in studies.shared_and_private(rng, as_counts=as_counts)]
    views[1][:n_missing] = np.nan
    for _, table in CDMAFS(20).fit(views).explain(views).groupby("view"):
        shared, private, noise = table[:20], table[20:40], table[40:]
        assert (shared["q_value"] < 0.05).mean() >= 0.9
        assert (private["q_value"] < 0.05).sum() <= 1
        assert min(shared["shared"].mean(), private["own"].mean()) > 0.15
        assert max(private["shared"].mean(), noise["shared"].mean(), noise["own"].mean()) < 0.03


@pytest.mark.parametrize("name", [name for name in studies.UNRELATED if "3,000" not in name])
def test_shared_depth_or_batches_seldom_make_a_discovery(name):
    n_alarms = 0
    for rng in map(np.random.default_rng, range(10)):
        views, batches = studies.UNRELATED[name](rng)
        table = CDMAFS(2).fit(views, batches=batches).explain(views)
        n_alarms += (table["q_value"] < 0.05).any()
    assert n_alarms <= 2  # at a rate of 5%, chance gives more about once in a hundred times


def test_undeclared_batches_are_shared_structure(rng):
    views, _ = studies.UNRELATED["3 batches, counts"](rng)
    assert (CDMAFS(2).fit(views).explain(views)["q_value"] < 0.05).mean() > 0.3


def test_columns_with_one_or_two_entries_are_not_discovered_beside_outliers(rng):
    rare = sparse.random_array((500, 20_000), density=0.003, random_state=0)
    views = [rare, rng.standard_cauchy((500, 8))]
    assert CDMAFS(2).fit(views).explain(views)["q_value"].min() > 0.05


def test_markers_that_raise_the_total_are_not_taken_for_depth(rng):
    rates = 3 * np.exp(1.4 * np.outer(np.arange(300) % 2, np.arange(200) < 20))
    views = [rng.poisson(rates) for _ in "ab"]
    assert (CDMAFS(2).fit(views).explain(views)["q_value"][:20] < 0.05).all()


def test_the_table_names_what_represents_each_feature(rng):
    first, second = (pd.DataFrame(view).add_prefix("g") for view in planted(n=300)[0])
    first["flat"], first["mirror"] = 1.0, rng.normal(-first["g0"], 0.3)
    views = {"rna": first, "protein": second}
    selector = CDMAFS(3, include={"rna": ["g0"]}, exclude={"rna": ["mirror"]}).fit(views)
    table = selector.explain(views)
    assert list(table) == COLUMNS
    assert table["selected"].tolist() == selector.get_support().tolist()
    rna = table[table["view"] == "rna"].set_index("feature")
    assert rna.loc[["g0", "mirror"], "represented_by"].tolist() == ["g0", "g0"]
    assert rna.loc["flat", ["own", "shared", "q_value"]].tolist() == [0, 0, 1]
    assert rna.loc["flat", ["represented_by", "correlation"]].isna().all()
    rna = rna.drop("flat")
    expected = [first[name].corr(first[other]) for name, other in rna["represented_by"].items()]
    assert_allclose(rna["correlation"], expected, atol=0.02)


def test_one_view_has_nothing_to_share():
    X = planted()[0][0]
    table = CDMAFS(5).fit(X).explain(X)
    assert table[["shared", "q_value"]].isna().all(axis=None)
    assert table["own"][:5].min() > 0.5 > table["own"][5:].max()


def test_other_samples_need_their_own_batches():
    views, batches = [pd.DataFrame(view) for view in planted()[0]], np.arange(120) // 60
    selector = CDMAFS(5).fit([view[:100] for view in views], batches=batches[:100])
    known = [view[89::-1] for view in views]
    assert selector.explain(known).equals(selector.explain(known, batches=pd.Series(batches)))
    with pytest.raises(ValueError, match="Pass theirs as batches="):
        selector.explain(views)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_too_few_samples_discover_nothing(rng, n):
    views = list(rng.normal(size=(2, n, 10)))
    table = CDMAFS(2).fit(views).explain(views)
    assert (table["q_value"] > 0.05).all()
    assert table["own"].between(0, 1).all()


def test_excluded_columns_do_not_spoil_the_depth(rng):
    depths = rng.lognormal(0, 0.5, (400, 1))
    views = [
        rng.poisson(3 * depths * np.where(np.arange(200) < 100, 1, rng.lognormal(0, 1, (400, 1))))
        for _ in "ab"
    ]
    table = CDMAFS(2, exclude=[range(100, 200)] * 2).fit(views).explain(views)
    assert (table["q_value"] < 0.05).sum() == 0


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_the_auc_counts_ties_and_negative_values_as_scikit_learn_does(rng, store):
    X, groups = rng.integers(-2, 4, (80, 9)) * (rng.random((80, 9)) < 0.5), np.arange(80) % 4 - 1
    known = groups >= 0
    expected = [[roc_auc_score(groups[known] == g, x) for x in X[known].T] for g in range(3)]
    assert_allclose(find_markers(store(X * 1.0), store(X), groups, 3).auc, expected)


def test_the_table_tells_what_each_feature_marks_and_how_much_room_it_takes(rng):
    types = np.repeat([0, 1, 2], [190, 190, 20])
    X = rng.poisson(np.where((types[:, None] == np.arange(80) % 3) & (np.arange(80) < 9), 9, 0.5))
    X[:, 79], X[::2, 0] = 0, 0
    selector, labels = CDMAFS.panel(3).fit(X), np.array(["a", "b", "rare"])[types]
    table = selector.explain(X, labels=labels)
    assert table["marks"][:9].tolist() == ["a", "b", "rare"] * 3
    assert table["auc"][1:9].min() > 0.98
    assert table["detected"][:2].tolist() == pytest.approx([0.5, 1], abs=0.01)
    assert table.loc[79, ["marks", "auc", "detected"]].isna().all()
    shares = [X[types == kind].sum(axis=0) / X[types == kind].sum() for kind in range(3)]
    assert_allclose(table["load"], np.max(shares, axis=0), rtol=1e-4)
    clusters = selector.explain(X)["marks"]
    assert clusters[2] == clusters[5] != clusters[1] != clusters[3]
