import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cdmafs import CDMAFS
from cdmafs.evaluation import compare
from tests import studies
from tests.synthetic import assert_same_bits, peak_bytes

MAKERS = [CDMAFS, CDMAFS.panel, CDMAFS.paper]


@pytest.fixture
def study(rng):
    """Columns 0 to 5 mark the labels, and 6 to 35 a stronger grouping."""
    labels, other = studies.assign(rng, 240, 3), studies.assign(rng, 240, 2)
    X = np.c_[studies.normal(rng, labels, 6, 6, 3.0), studies.normal(rng, other, 50, 30, 4.0)]
    return pd.DataFrame(X, [f"cell{i}" for i in range(240)]), np.array(["B", "T", "NK"])[labels]


@pytest.mark.parametrize("make", MAKERS)
def test_labels_steer_every_objective(study, make):
    X, labels = study
    assert (make(3).fit(X).selected_[0] >= 6).any()
    assert (make(3).fit(X, graph=labels).selected_[0] < 6).all()


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.paper])
def test_unlabelled_samples_are_no_class(study, make):
    X, labels = study
    partial = np.where(X[6] > 2, None, labels)
    assert (make(6).fit(X, graph=partial).selected_[0] < 6).all()


def test_a_panel_serves_unlabelled_samples_too(study):
    X, labels = study
    kept = CDMAFS.panel(8).fit(X, graph=np.where(np.arange(240) < 120, labels, None)).selected_[0]
    assert 3 <= (kept < 6).sum() < 8


def test_every_form_of_labels_is_read_alike(study):
    X, labels = study
    series = pd.Series(labels, X.index).mask(np.arange(240) < 30)
    expected = CDMAFS(4).fit(X, graph=series.tolist())
    masked = np.ma.masked_array(labels, np.arange(240) < 30)
    forms = series[::-1], series.dropna(), series.astype("category"), series.to_frame(), masked
    for form in *forms, series.dropna().to_dict(), series.astype("string"):
        assert_same_bits(CDMAFS(4).fit(X, graph=form), expected)
    first, second = expected.graph_.nonzero()
    assert_array_equal(labels[first], labels[second])
    assert first.min() == 30


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a", "b"] * 100, "200 entries, but there are 240 samples"),
        (["a"] * 239 + [None], "only one class"),
        ([np.nan] * 240, "only missing labels"),
        (np.linspace(0, 1, 240), "a label of its own"),
        (pd.Series(["a", "b"] * 120), "lacks 240 of the views' sample IDs"),
        (np.linspace(0, 1, 240).round(2), "a continuous score"),
        (np.r_[0, 0, np.arange(238) ** 2], "a continuous score"),
        (np.linspace(0, 0.2, 240).round(3).astype(str), "a continuous score"),
        (
            pd.Series(["a", "b"] * 120, [f"cell{i}" + "-1" * (i >= 6) for i in range(240)]),
            "234 of its own match no sample, such as .'cell6-1'",
        ),
        (np.ones((240, 300)), "Cross-validation cuts only the rows"),
        ("cell_type", "use select_features"),
    ],
)
def test_unusable_labels_are_refused(study, labels, message):
    with pytest.raises(ValueError, match=message):
        CDMAFS.panel(3).fit(study[0], graph=labels)


def test_labels_may_cover_a_few_of_the_samples_or_many_more(study):
    X, labels = study
    series = pd.Series(labels, X.index)
    few = CDMAFS(3).fit(X, graph=series[:30])
    assert_same_bits(few, CDMAFS(3).fit(X, graph=series.where(np.arange(240) < 30)))
    assert_same_bits(*(CDMAFS(3).fit(X[:60], graph=own) for own in (series, labels[:60])))


def test_many_numbered_classes_are_no_score(study):
    numbers = np.r_[np.arange(200) % 20, 20:60]
    expected = CDMAFS(3).fit(study[0], graph=[f"clone {number}" for number in numbers])
    for form in numbers, numbers.astype(float), pd.Categorical(numbers / 7):
        assert_same_bits(CDMAFS(3).fit(study[0], graph=form), expected)


def test_a_comparison_can_refit_on_a_part_of_many_small_classes(study):
    table = compare(CDMAFS(3), study[0], graph=np.r_[np.arange(140) % 10, 10:110])
    assert table["preserved"].notna().all()


def test_a_view_without_two_classes_is_named(study):
    X, labels = study
    with pytest.raises(ValueError, match="only one class among the samples of view 'protein'"):
        CDMAFS(3).fit({"rna": X, "protein": X[labels == "B"]}, graph=labels)


@pytest.mark.parametrize("n_classes", [2, 5000])
def test_labels_form_no_square_array(rng, n_classes):
    X, labels = rng.normal(size=(20_000, 8)), np.arange(20_000) % n_classes
    X[:, 3] += 3 * rng.normal(size=n_classes)[labels] + 3 * (labels % 2)
    selector = CDMAFS(1)
    assert peak_bytes(selector.fit, X, None, labels) < 20_000**2 / 2
    assert selector.selected_[0].tolist() == [3]
