import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs import CDMAFS
from cdmafs._core.arrays import to_dense
from cdmafs._prepare.kinds import KINDS, recognize
from tests import studies
from tests.forms import EXACT_FORMS, LOSSY_FORMS
from tests.synthetic import assert_same_bits

FORMS = EXACT_FORMS | {
    "log10(CPM + 1)": lambda counts: np.log10(studies.per_total(counts, 1e6) + 1),
    "a pseudocount": lambda counts: counts + 1,
    "log2(x + 0.5)": lambda counts: np.log2(counts + 0.5),
    "centred log-ratios": studies.log_ratios,
}


def cells(rng, level, n=300):
    return studies.reads(rng, np.arange(n) % 4, 1000, 40, level, rng.normal(0, 0.5, n))


def log_intensities(rng, n=120):
    return rng.normal(25, 2, 1000) + studies.normal(rng, np.arange(n) % 4, 1000, 40, 3.0) / 2


def clinical_table(rng, n=200):
    numbers = rng.normal([5, 50, 250_000], [1, 6, 50_000], (n, 3))
    return np.hstack([numbers, np.eye(60)[rng.integers(60, size=n)]])


def markers(fit):
    return int((fit.selected_[0] < 40).sum())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("level", [-2, 1])
@pytest.mark.parametrize("form", FORMS)
def test_counts_come_back_from_every_form_up_to_each_rows_scale(rng, form, level, dtype):
    counts = cells(rng, level)
    stored = FORMS[form](counts).astype(dtype)
    for values in stored, sparse.csr_array(stored):
        found = recognize(values)
        assert (found.kind, found.is_counted) == ("counts", True)
        restored = to_dense(found.restore(values))
        assert_allclose(studies.per_total(restored), studies.per_total(counts), rtol=1e-4)


@pytest.mark.parametrize(
    ("draw", "description"),
    [
        (lambda rng: np.log2(cells(rng, -1) + 1), "counts, stored as logarithms to base 2"),
        (
            lambda rng: studies.z_scores(cells(rng, -2)),
            "counts, stored as scaled or corrected values",
        ),
        (lambda rng: rng.random((100, 200)) < 0.1, "measurements"),
        (lambda rng: np.sign(cells(rng, -2)), "counts"),
        (lambda rng: 2 ** log_intensities(rng), "intensities"),
        (log_intensities, "intensities, probably stored as logarithms"),
        (lambda rng: log_intensities(rng).round(2), "intensities, probably stored as logarithms"),
        (
            lambda rng: log_intensities(rng) * (rng.random((120, 1000)) < 0.5),
            "intensities, probably stored as logarithms",
        ),
        (lambda rng: rng.normal(size=(40, 300)).round(1), "measurements"),
        (lambda rng: rng.normal(size=(40, 60)).repeat(5, axis=1), "measurements"),
        (lambda rng: rng.integers(np.repeat([[1], [3]], 20, axis=0), 6, (40, 300)), "measurements"),
        (lambda rng: rng.normal(-70, 4, (100, 200)), "measurements"),
        (
            lambda rng: rng.normal(np.where(np.arange(1000) < 5, -8, 8), 1, (50, 1000)),
            "measurements",
        ),
        (lambda rng: clinical_table(rng) + 1, "measurements"),
        (clinical_table, "measurements"),
        (lambda rng: clinical_table(rng)[:, :3], "measurements"),
        (lambda rng: rng.uniform(0, 3000, (100, 2)), "coordinates"),
    ],
)
def test_a_view_is_named_for_what_it_holds(rng, draw, description):
    assert str(recognize(draw(rng))) == description


@pytest.mark.parametrize("seed", range(24))
def test_markers_are_found_in_any_study_form_order_and_unit(seed):
    rng, forms, least = np.random.default_rng(seed), FORMS | LOSSY_FORMS, 35
    if seed % 3 == 0:
        X = studies.normal(rng, np.arange(200) % 4, 300, 40, 2.0) * rng.lognormal(0, 5, 300)
    elif seed % 3 == 1:
        form = list(forms)[rng.integers(len(forms))]
        X, least = forms[form](cells(rng, rng.uniform(-1.5, 0))), 30 if form in LOSSY_FORMS else 35
    else:
        amounts = 2 ** (log_intensities(rng) + rng.normal(size=(120, 1))) * rng.lognormal()
        X = [np.asarray, np.log, np.log2, np.log10][rng.integers(4)](amounts)
    rows, columns = map(rng.permutation, X.shape)
    store = [np.asarray, np.float32, sparse.csc_array, pd.DataFrame][rng.integers(4)]
    assert (columns[CDMAFS(40).fit(store(X[rows][:, columns])).selected_[0]] < 40).sum() >= least


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.panel])
@pytest.mark.parametrize("level", [-2, 3])
def test_the_forms_of_counts_select_the_same(rng, make, level):
    counts = cells(rng, level)
    first, *others = (make(60).fit(store(counts)).selected_[0] for store in EXACT_FORMS.values())
    assert min(np.isin(first, other).sum() for other in others) >= 58


@pytest.mark.parametrize("n", [100, 400])
def test_the_order_of_rows_columns_and_views_does_not_matter(rng, n):
    views = [cells(rng, -2, n), studies.normal(rng, np.arange(n) % 4, 600, 200, 0.7)]
    rows, columns = rng.permutation(n), [rng.permutation(X.shape[1]) for X in views]
    expected = CDMAFS(60).fit(views).selected_
    moved = [X[rows][:, order] for X, order in zip(views, columns, strict=True)]
    found = CDMAFS(60).fit(moved[::-1]).selected_[::-1]
    for order, own, wanted in zip(columns, found, expected, strict=True):
        assert sorted(order[own]) == wanted.tolist()


@pytest.mark.parametrize("make", [CDMAFS, CDMAFS.panel])
def test_features_that_were_never_seen_change_nothing(rng, make):
    views = [cells(rng, -2, 150), cells(rng, 3, 150), log_intensities(rng, 150)]
    views[2][rng.random((150, 1000)) < 0.05] = np.nan
    is_seen, padded = rng.permutation(1700) < 1000, np.zeros((3, 150, 1700))
    padded[:, :, is_seen] = views
    expected = make(12, impute="mean").fit(views).scores_
    for store in np.asarray, np.asfortranarray, sparse.csr_array:
        found = make(12, impute="mean").fit(list(map(store, padded))).scores_
        assert_array_equal(np.compress(is_seen, found, axis=1), expected)
        assert (np.compress(~is_seen, found, axis=1) == -1).all()


def test_features_that_were_never_seen_fill_a_budget_and_can_be_included(rng):
    X = np.hstack([np.zeros((150, 5)), cells(rng, -1, 150)[:, :60]])
    assert CDMAFS(62, include=[[3]]).fit([X]).selected_[0].tolist() == [0, 3, *range(5, 65)]


@pytest.mark.parametrize("units", [[1, 1, 1], [1, 1, 30]])
def test_empty_columns_do_not_hide_how_narrow_a_table_is(rng, units):
    X = studies.normal(rng, np.arange(60) % 3, 3, 3, 2.0) * units
    padded = np.hstack([X, np.zeros((60, 200))])
    plain, wide = CDMAFS(2).fit([X]), CDMAFS(3, include=[[9]]).fit([padded])
    assert wide.scaling_ == plain.scaling_
    assert_allclose(wide.explain([padded])["own"][:3], plain.explain([X])["own"], atol=1e-3)


def test_the_kinds_can_be_passed_back_and_are_announced(rng, capsys):
    views = [np.log1p(cells(rng, -1, 120)), log_intensities(rng), clinical_table(rng, 120)]
    views.append(rng.random((120, 2)))
    first = CDMAFS(2, verbose=True).fit(views)
    assert first.scaling_ == list(KINDS)
    assert "View 0 holds counts, stored as logarithms to base e." in capsys.readouterr().err
    assert_same_bits(CDMAFS(2, scaling=first.scaling_).fit(views), first)


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_can_be_forced_on_any_values(rng, kind):
    labels = np.arange(120) % 4
    signed, flags = studies.normal(rng, labels, 100, 40, 4.0), studies.effects(labels, 100, 40)
    for X in signed, sparse.csr_array(flags ^ (rng.random(flags.shape) < 0.03)):
        fit = CDMAFS(20, scaling=kind).fit(X)
        assert (fit.scaling_, markers(fit)) == ([kind], 20)


def test_either_recipe_serves_full_counts(rng):
    counts = cells(rng, 3)
    assert min(markers(CDMAFS(40, scaling=kind).fit(counts)) for kind in KINDS[:2]) >= 38


def test_zeros_far_below_the_other_values_mean_not_measured(rng):
    amounts = 2 ** log_intensities(rng) * (rng.random((120, 1000)) < 0.6)
    assert recognize(amounts).kind == "intensities"


@pytest.mark.parametrize("form", EXACT_FORMS)
@pytest.mark.parametrize("width", [20, 40])
def test_a_narrow_panel_of_counts_is_counts(rng, form, width):
    fit = CDMAFS(6).fit(EXACT_FORMS[form](cells(rng, 3)[:, 34 : 34 + width]))
    assert (fit.scaling_, fit.selected_[0].tolist()) == (["counts"], list(range(6)))


def test_full_signed_columns_among_sparse_ones_are_measurements(rng):
    rare = rng.random((100, 40)) * (rng.random((100, 40)) < 0.3)
    assert recognize(np.hstack([rng.normal(size=(100, 10)), rare])).kind == "measurements"


@pytest.mark.parametrize("quality", [0, 1])
@pytest.mark.parametrize(("gap", "impute"), [(0, None), (np.nan, "min")])
def test_values_below_detection_keep_the_markers(rng, gap, impute, quality):
    logs = log_intensities(rng)
    limits = rng.normal(23.3, 1.5, logs.shape) + quality * rng.normal(size=(120, 1))
    assert markers(CDMAFS(40, impute=impute).fit(np.where(logs < limits, gap, logs))) >= 30


@pytest.mark.parametrize("draw", [log_intensities, lambda rng: cells(rng, 1, 120)])
def test_values_missing_at_random_keep_the_markers_whatever_each_samples_share(rng, draw):
    X = draw(rng)
    X[rng.random(X.shape) < rng.uniform(0, 0.5, (120, 1))] = np.nan
    assert markers(CDMAFS(40, impute="mean").fit(X)) >= 30


def test_markers_that_are_present_or_absent_are_not_taken_for_quality(rng):
    amounts = rng.lognormal(10, 0.5, (120, 1000))
    amounts[:60, :40] = 0
    assert markers(CDMAFS(20).fit(amounts)) == 20


@pytest.mark.parametrize("kind", ["coordinates", "measurements"])
def test_positions_lead_to_the_genes_of_a_tissues_layers(rng, kind):
    xy = np.indices((25, 25)).reshape(2, -1).T
    layer = np.digitize(np.hypot(*(xy - 12).T), [8, 11.5])
    genes = np.hstack(
        [
            studies.normal(rng, layer, 100, 40, 2.0),
            studies.normal(rng, rng.integers(4, size=625), 60, 60, 3.0),
        ]
    )
    fit = CDMAFS([18, 2], scaling=["auto", kind], view_weights=[0, 1]).fit([genes, xy])
    links = fit.transitions_[1].tocoo()
    assert np.median(np.hypot(*(xy[links.row] - xy[links.col]).T)) < 1.5
    assert len(set(links.row)) == 625
    assert markers(fit) >= 16
