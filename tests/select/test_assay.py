import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cdmafs import CDMAFS, Assay
from tests import studies
from tests.synthetic import assert_same_bits, planted

LABELS = np.arange(400) % 4
pytestmark = pytest.mark.filterwarnings("ignore:View .* has too little structure")


@pytest.fixture
def counts(rng):
    """Genes 0 to 19 are abundant markers of four types in turn, and 20 to 59 faint ones."""
    levels = np.r_[np.full(20, 5.0), np.full(40, 0.15), np.full(140, 6.0)]
    rates = levels * (1 + 14 * studies.effects(LABELS, 200, 60))
    return pd.DataFrame(rng.poisson(rates * rng.lognormal(0, 0.3, (400, 1)))).add_prefix("g")


def panel(d=None, **fields):
    return CDMAFS.panel(d, assay=Assay(**fields))


def loads(counts, kept, labels=LABELS):
    sums = counts.groupby(labels).sum().to_numpy()
    return (sums / sums.sum(axis=1, keepdims=True))[:, kept]


@pytest.mark.parametrize("graph", [None, LABELS], ids=["clusters", "labels"])
def test_loads_stay_within_their_limits_and_every_type_keeps_a_marker(counts, graph):
    assert loads(counts, CDMAFS.panel(12).fit(counts, graph=graph).selected_[0]).sum(1).max() > 0.1
    kept = panel(12, max_load=0.02).fit(counts, graph=graph).selected_[0]
    assert (len(kept), set(kept[kept < 60] % 4)) == (12, {0, 1, 2, 3})
    assert loads(counts, kept).sum(axis=1).max() <= 0.02
    kept = panel(12, max_feature_load=0.003).fit(counts, graph=graph).selected_[0]
    assert len(kept) == 12
    assert loads(counts, kept).max() <= 0.003


def test_included_features_count_towards_the_load(counts):
    selector = panel(10, max_load=0.065).set_params(include=["g0"]).fit(counts, graph=LABELS)
    assert 0 in selector.selected_[0]
    assert loads(counts, selector.selected_[0]).sum(axis=1).max() <= 0.065


@pytest.mark.usefixtures("short_passes")
def test_the_loads_of_a_large_study_are_those_of_all_its_cells(counts):
    many, labels = pd.concat([counts] * 5, ignore_index=True), np.tile(LABELS, 5)
    lazy = pytest.importorskip("dask.array").from_array(many.to_numpy(), (500, -1))
    selector = panel(12, max_load=0.02).fit(lazy, graph=labels)
    assert len(selector.sample_indices_) < len(many)
    assert loads(many, selector.selected_[0], labels).sum(axis=1).max() <= 0.02


def test_imaging_prefers_markers_that_outshine_the_background(rng):
    # Faint markers are exclusive. Bright ones are only three times as high in their type.
    marks = studies.effects(LABELS, 100, 40)
    rates = np.where(np.arange(100) < 20, 4.0 * marks, 30 * (1 + 2 * marks))
    X = rng.poisson(rates)
    assert (CDMAFS.panel(8).fit(X).selected_[0] < 20).sum() >= 6
    assert (panel(8, technology="imaging").fit(X).selected_[0] // 20 == 1).sum() >= 6


def test_what_is_left_of_a_budget_buys_features_beyond_the_working_set(counts, monkeypatch):
    monkeypatch.setattr("cdmafs._select.search._WORKING_SET", 16)
    costs = {name: 1.0 if at < 60 else 0.75 for at, name in enumerate(counts)}
    [kept] = panel(budget=4.75, costs=costs).fit(counts).selected_
    assert (set(kept[:4] % 4), len(kept), kept[-1] >= 60) == ({0, 1, 2, 3}, 5, True)


def test_one_budget_does_not_buy_the_same_thing_twice(rng):
    labels = np.arange(400) % 8
    X = rng.poisson(0.2 + 9 * studies.effects(labels, 60, 8))
    first, second = panel(budget=8).fit([X, X]).selected_
    assert len(first) + len(second) == 8
    assert len({*first, *second} & set(range(8))) >= 7


def test_a_budget_goes_to_the_cheaper_of_two_equal_views_within_its_count(counts):
    views = {"rna": counts, "protein": counts}
    rna, protein = panel(budget=24, costs={"rna": 8, "protein": 2}).fit(views).selected_
    assert 22 < 8 * len(rna) + 2 * len(protein) <= 24
    assert len(protein) >= 8
    capped = panel({"rna": None, "protein": 4}, budget=24, costs={"rna": 8, "protein": 2})
    assert list(map(len, capped.fit(views).selected_)) == [2, 4]


def test_a_low_cost_gets_a_feature_in(counts):
    costs = pd.Series(1.0, counts.columns)
    left_out = min(set(range(20)) - set(panel(budget=4, costs=costs).fit(counts).selected_[0]))
    costs.iloc[left_out] = 0.1
    assert left_out in panel(budget=4, costs=costs).fit(counts).selected_[0]


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.panel, CDMAFS.paper])
def test_only_candidates_are_chosen_but_all_features_make_the_graph(counts, make):
    counts["g199"] = counts["g198"] = 0
    offered = [*counts.columns[20:30], "g199"]
    selector = make(12, candidates=offered, include=["g100"]).fit(counts)
    assert set(selector.get_feature_names_out()) == {*offered, "g100"}
    assert (selector.graph_ != make(12).fit(counts).graph_).nnz == 0


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.panel, CDMAFS.paper])
def test_a_view_with_a_count_of_zero_only_helps(make):
    views, _ = planted()
    helped, both = make([0, 4]).fit(views), make([3, 4]).fit(views)
    assert [part.shape[1] for part in helped.transform(views)] == [0, 4]
    assert_array_equal(helped.scores_[1], both.scores_[1])
    assert helped.explain(views)["selected"].sum() == 4


def test_a_view_that_is_kept_whole_is_neither_searched_nor_limited(counts):
    selector = panel([8, 1.0], max_load=0.02).fit([counts, counts.iloc[:, :30]])
    assert (len(selector.selected_[1]), selector.n_iter_[1]) == (30, 1)


@pytest.mark.parametrize("wanted", range(0, 12, 4))
def test_a_heavy_class_gets_the_first_marker(rng, wanted):
    labels = np.arange(360) % 12
    X = rng.poisson(0.3 + 6 * studies.effects(labels, 80, 36))
    selector = CDMAFS.panel(1, class_weight={wanted: 20}).fit(X, graph=labels)
    assert selector.selected_[0] % 12 == wanted


def test_lineages_are_told_apart_before_their_subtypes(rng):
    """Each half of the features marks one of two crossed factors, which make the four types."""
    X = rng.poisson(0.3 + 6 * np.repeat(np.c_[LABELS % 2, LABELS // 2], 10, axis=1))
    for lineages, half in (LABELS % 2, 0), (LABELS // 2, 1):
        levels = pd.DataFrame({"lineage": lineages, "type": LABELS})
        for seed in range(3):
            assert (
                CDMAFS.panel(1, random_state=seed).fit(X, graph=levels).selected_[0] // 10 == half
            )


def test_all_of_it_works_together_on_any_threads_and_survives_a_pickle(counts, rng):
    assay = Assay("imaging", 0.1, 0.06, 20, {"a": 2, "b": 1})
    lists = {"include": {"a": ["g25"]}, "candidates": {"b": range(50)}, "class_weight": {0: 3}}
    views = {"a": counts, "b": counts[:300]}
    given = {"graph": LABELS, "batches": rng.integers(2, size=400), "covariates": rng.random(400)}
    first, second = (
        CDMAFS.panel(assay=assay, n_threads=n, **lists).fit(views, **given) for n in (1, 3)
    )
    assert_same_bits(first, pickle.loads(pickle.dumps(second)))
    a, b = first.selected_
    assert (25 in a, b.max() < 50, 2 * len(a) + len(b)) in {(True, True, 19), (True, True, 20)}
    assert loads(counts, a).sum(axis=1).max() <= 0.1


def test_each_count_gets_its_own_search_under_a_load(counts):
    small, auto = panel(max_load=0.3).fit_budgets(counts, [6, "auto"], graph=LABELS)
    assert_same_bits(small, panel(6, max_load=0.3).fit(counts, graph=LABELS))
    assert loads(counts, auto.selected_[0]).sum(axis=1).max() <= 0.3


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        (panel(8, max_load=0.02).set_params(include=["g0", "g30"]), r"0\.0\d+ too much.*'g0' \(0"),
        (panel(8, max_feature_load=0.01).set_params(include=["g1"]), r"max_feature_load.*'g1'"),
        (panel(60, max_feature_load=0.003), "20 features too few"),
        (panel(budget=1).set_params(include=["g0", "g1"]), "cost 1 more than budget=1: 'g0'"),
        (panel(budget=1, costs=2), "buys no feature"),
        (panel(budget=5, costs={"g0": 1}), "missing for 199 features"),
        (panel(budget=5, costs={"g0": -1}), "cost of 'g0'"),
        (panel(budget=5, costs={"G0": 1}), "'G0', which view 0 does not have"),
        (panel(5, costs=1), "need a budget"),
        (panel(5, max_load=2), "at most 1"),
        (panel(5, technology="magic"), "technology"),
        (panel(5, max_load=0.1).set_params(scaling="measurements"), "load needs counts"),
        (CDMAFS(5, assay=Assay()), "is for panels"),
        (CDMAFS.panel(5, class_weight={9: 2}), "9, which is no class"),
        (CDMAFS.panel(0), "at least 1"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(counts, selector, message):
    with pytest.raises(ValueError, match=message):
        selector.fit(counts, graph=LABELS)
