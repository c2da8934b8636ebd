import pickle

import anndata
import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray

from cdmafs import CDMAFS
from cdmafs.scverse import select_features
from tests import studies
from tests.synthetic import assert_same_bits


@pytest.fixture
def study(rng):
    """Markers in columns 0 to 39, then 80 that follow a score, then 40 that follow the donor."""
    ids = [f"cell {i}" for i in range(400)]
    frame = pd.DataFrame(
        {"donor": rng.choice(list("abc"), 400), "cycle": rng.normal(size=400)}, ids
    )
    effects = 1.5 * studies.effects(np.arange(400) % 4, 400, 40) + rng.normal(0, 0.3, (400, 1))
    effects[:, 40:120] += frame[["cycle"]].to_numpy()
    effects[:, 120:160] += 2 * (frame[["donor"]].to_numpy() == "a")
    views = (pd.DataFrame(rng.poisson(np.exp(effects - 0.7)), ids) for _ in "ab")
    return dict(zip(["rna", "protein"], views, strict=True)), frame


def markers(selected):
    return int((selected < 40).sum())


@pytest.mark.parametrize(
    "settings",
    [{}, {"objective": "neighborhood"}, {"algorithm": "approximate"}, {"scaling": "standard"}],
)
def test_scores_and_categories_are_discounted(study, settings):
    views, frame = study
    assert markers(CDMAFS(20, **settings).fit(views).selected_[0]) <= 14
    assert markers(CDMAFS(20, **settings).fit(views, covariates=frame).selected_[0]) >= 18


def test_every_form_of_covariates_gives_the_same_fit(study):
    views, frame = study
    expected = CDMAFS(20).fit(views, covariates=frame)
    codes = frame.assign(donor=pd.Categorical(pd.factorize(frame["donor"])[0]))
    for form in (
        frame[::-1],
        xarray.DataArray(frame[::-1]),
        frame.to_numpy(),
        frame.to_dict(),
        pl.from_pandas(frame),
        codes,
    ):
        assert_same_bits(CDMAFS(20).fit(views, covariates=form), expected)
    apart = CDMAFS(20).fit(views, batches=frame["donor"], covariates=frame["cycle"].to_numpy())
    assert_same_bits(apart, expected)


@pytest.mark.parametrize(
    "numbers", [np.arange(8), np.arange(1.0, 41), np.arange(101, 131), np.array([107, 1015, 1488])]
)
def test_numbered_donors_are_discounted_as_named_ones_are(study, numbers):
    views, frame = study
    donors = np.random.default_rng(0).permutation(np.resize(numbers, 400))
    named, numbered = (frame.assign(donor=own) for own in ([f"d{n}" for n in donors], donors))
    assert_same_bits(*(CDMAFS(20).fit(views, covariates=own) for own in (named, numbered)))


@pytest.mark.parametrize(("mean", "spread"), [(50, 12), (5000, 900)])
def test_a_score_in_whole_numbers_is_still_regressed_out(study, mean, spread):
    views, frame = study
    whole = (mean + spread * frame["cycle"]).round().astype(int)
    kept = [CDMAFS(20).fit(views, covariates=frame.assign(cycle=c)) for c in (whole, whole + 0.5)]
    assert kept[0].selected_[0].tolist() == kept[1].selected_[0].tolist()
    assert markers(kept[0].selected_[0]) >= 18


def test_many_rating_scales_do_not_split_the_samples_into_tiny_batches(study, rng):
    views, frame = study
    ratings = frame.assign(**{f"item {item}": rng.integers(1, 6, 400) for item in range(6)})
    assert markers(CDMAFS(20).fit(views, covariates=ratings).selected_[0]) >= 18


def test_a_score_that_repeats_another_changes_nothing(study):
    views, frame = study
    repeated = frame.assign(again=5 - 2e9 * frame["cycle"], of_donor=1.5 * (frame["donor"] == "b"))
    first, second = (
        CDMAFS(20).fit(views, covariates=one).selected_[0] for one in (frame, repeated)
    )
    assert first.tolist() == second.tolist()


def test_explain_remembers_them_and_finds_no_evidence_in_them(study):
    views, frame = study
    stored = pickle.loads(pickle.dumps(CDMAFS(20).fit(views, covariates=frame)))
    some = {name: view[100:] for name, view in views.items()}
    is_found = stored.explain(some).query("view == 'rna'")["q_value"].to_numpy() < 0.05
    assert is_found[:40].mean() > 0.9
    assert is_found[40:160].mean() < 0.1
    with pytest.raises(ValueError, match="Pass theirs as covariates="):
        stored.explain({name: view.to_numpy() for name, view in some.items()})


def test_a_sampled_fit_discounts_them(study, monkeypatch):
    monkeypatch.setattr("cdmafs._input.views.MOST_SAMPLES", 300)
    views, frame = study
    lazy = [dask.array.from_array(view.to_numpy(), (100, -1)) for view in views.values()]
    fit = CDMAFS(20).fit(lazy, covariates=frame)
    assert len(fit.sample_indices_) == 300
    assert markers(fit.selected_[0]) >= 18
    assert (fit.explain(lazy)["q_value"][40:160] < 0.05).mean() < 0.1


def test_select_features_takes_columns_of_obs_or_a_frame(study):
    views, frame = study
    data = anndata.AnnData(views["rna"].to_numpy(), obs=frame.copy())
    for covariates in ["donor", "cycle"], frame[::-1]:
        select_features(data, 20, covariates=covariates)
        assert data.var["cdmafs"][:40].sum() >= 18


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(cycle=1.5), "'cycle' is constant"),
        (
            lambda f: f.assign(cycle=f["cycle"].mask(f.index == "cell 3")),
            "no value for sample 'cell 3'",
        ),
        (lambda f: f.assign(cycle=f["cycle"].mask(f.index == "cell 3", np.inf)), "an infinity"),
        (lambda f: f[1:], "lacks 1 of the views' sample IDs"),
        (lambda f: f.to_numpy()[1:], "399 entries, but there are 400 samples"),
        (lambda f: f.assign(name=f.index), "make it the index"),
        (lambda f: np.ma.masked_less(f[["cycle"]].to_numpy(), -2), "has no value"),
        (lambda f: f.assign(day=pd.date_range("2020", periods=400)), "holds dates"),
        (lambda f: f.round(2).to_numpy().astype(str), "numbers as text"),
        (lambda f: "cycle", "select_features"),
        (lambda f: np.eye(400), "nothing is left to compare"),
    ],
)
def test_unusable_covariates_are_refused(study, change, message):
    views, frame = study
    with pytest.raises(ValueError, match=message):
        CDMAFS(20).fit(views, covariates=change(frame))


def test_a_score_passed_as_batches_is_pointed_to_covariates(study):
    views, frame = study
    with pytest.raises(ValueError, match="belongs in covariates"):
        CDMAFS(20).fit(views, batches=frame["cycle"])
    with pytest.raises(ValueError, match="belongs in covariates"):
        CDMAFS(20).fit(views, batches=frame.round(1))
