"""The same study must give its markers in whatever state it arrives."""

import numpy as np
import pytest

from cdmafs import CDMAFS
from tests import forms, studies


def corrected(rng, X, labels):
    logs = studies.log_normalize(X)
    shifts = rng.normal(0, 0.15 * logs.std(axis=0), (2, labels.max() + 1, X.shape[1]))
    return logs + shifts[rng.integers(2, size=len(X)), labels]


def imputed(rng, X, labels):
    return forms.imputed(X)


def with_droplets(rng, X, labels):
    return np.vstack([X, rng.poisson(X.mean(axis=0) / 100, (3 * len(X), X.shape[1]))])


def with_gaps(rng, X, labels):
    return np.where(rng.random(X.shape) < rng.uniform(0, 0.4, (len(X), 1)), np.nan, X)


DAMAGES = {
    "logged": lambda rng, X, labels: studies.log_normalize(X),
    "normalised twice": lambda rng, X, labels: studies.log_normalize(studies.log_normalize(X)),
    "scaled": lambda rng, X, labels: studies.z_scores(studies.log_normalize(X)),
    "replicated": lambda rng, X, labels: np.vstack([X, X[:8].repeat(20, axis=0)]),
} | {damage.__name__: damage for damage in (corrected, imputed, with_droplets, with_gaps)}


def recall(seed, damage):
    """Draw a study and a width, which grows from 10 to 5,000 with the seed, and damage it."""
    rng = np.random.default_rng(seed)
    width, n_groups = round(10 * 500 ** ((seed // 8 + rng.random()) / 4)), rng.integers(3, 6)
    count = n_groups * int(np.clip(width // 20, 1, 6))
    labels = studies.assign(rng, 240, n_groups, rng.uniform(0, 0.3))
    # A narrow table is a targeted assay, which has more counts for each feature.
    level = rng.uniform(-0.5, 0.5) + np.log(max(300 / width, 0.4))
    X = studies.reads(rng, labels, width, count, level, rng.normal(0, 0.4, 240), 2.5)
    order = rng.permutation(width)
    kept = CDMAFS(count, impute="mean").fit(damage(rng, X, labels)[:, order]).selected_[0]
    return (order[kept] < count).mean()


@pytest.mark.parametrize("first", range(len(DAMAGES)), ids=list(DAMAGES))
def test_markers_are_found_at_any_width_and_after_any_damage(first):
    # In a narrow table, normalising makes the other columns markers too, of the opposite sign.
    damage = list(DAMAGES.values())[first]
    narrow, *wider = (recall(seed, damage) for seed in range(first, 32, len(DAMAGES)))
    assert narrow >= 0.6
    assert min(wider) >= 0.75


@pytest.mark.parametrize("name", DAMAGES)
def test_nine_markers_in_ten_are_found_over_many_studies(request, name):
    if name in ("imputed", "normalised twice"):
        request.applymarker(pytest.mark.xfail(strict=True, reason="recalls 0.65 and 0.85"))
    assert np.mean([recall(seed, DAMAGES[name]) for seed in range(32)]) >= 0.9


def test_empty_droplets_are_left_out_but_a_shallow_type_is_not(rng):
    labels = np.arange(300) % 3
    cells = studies.reads(rng, labels, 1500, 30, 0, np.zeros(300))
    shallow = rng.poisson(np.where(np.arange(1500) >= 1470, 3, 0.01), (40, 1500))
    selector = CDMAFS.panel(8).fit(np.vstack([shallow, with_droplets(rng, cells, labels)]))
    assert selector.sample_indices_.tolist() == list(range(340))


@pytest.mark.parametrize("seed", range(3))
def test_replicates_count_once_and_stay_in_the_graph(seed):
    rng = np.random.default_rng(seed)
    X = studies.replicated(12)(rng, studies.normal(rng, np.arange(36) % 3, 400, 24, 4.0))
    selector = CDMAFS(24).fit(X)
    assert (selector.sample_indices_ // 12).tolist() == list(range(36))
    assert (selector.selected_[0] < 24).sum() >= 22
    assert np.diff(selector.graph_.indptr).min() > 0


def test_rows_that_repeat_in_one_view_only_all_count(rng):
    donors = rng.normal(size=(20, 30)).repeat(10, axis=0)
    selector = CDMAFS(3).fit([studies.normal(rng, np.arange(200) % 2, 50, 10, 3.0), donors])
    assert len(selector.sample_indices_) == 200


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("width", "count"), [(10, 4), (12, 3), (25, 4)])
def test_a_narrow_table_gives_its_redundant_markers_and_no_noise(seed, width, count):
    X = np.random.default_rng(seed).normal(size=(800, width))
    X[::2, :count] += 2.5
    assert CDMAFS(count).fit(X).selected_[0].tolist() == list(range(count))


@pytest.mark.parametrize("width", [20, 200])
@pytest.mark.parametrize("store", [lambda X: np.rint(X + 3).clip(1, 6), lambda X: X + 50])
def test_a_factor_that_moves_most_columns_is_not_taken_for_depth(rng, store, width):
    X, count = rng.normal(size=(300, width)), width * 6 // 10
    X[::2, :count] += 1.5
    selector = CDMAFS(count // 2).fit(store(X))
    assert (selector.scaling_, selector.selected_[0].max() < count) == (["measurements"], True)


def test_rates_of_uneven_coverage_give_their_markers(rng):
    marks = studies.effects(np.arange(400) % 3, 600, 30)
    rates = np.where(np.arange(600) < 30, 0.85 - 0.75 * marks, rng.beta(0.6, 0.6, 600))
    X = np.where(
        rng.random((400, 600)) < rng.uniform(0.05, 0.5, (400, 1)),
        rng.binomial(4, rates) / 4,
        np.nan,
    )
    assert (CDMAFS(30, impute="mean").fit(X).selected_[0] < 30).sum() >= 26
