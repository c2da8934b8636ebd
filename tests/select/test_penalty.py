"""The paper's solver searches in float32 where that is safe, and finishes in float64."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdmafs import CDMAFS
from cdmafs._select import penalty


@pytest.fixture
def X(rng):
    values = rng.standard_normal((300, 60))
    values[:, :20] += rng.standard_normal((4, 20))[rng.integers(4, size=300)]
    return values


def fit_both_ways(X, monkeypatch, **settings):
    """Fit as a small view, and as a large one. Also return the types that the second packs."""
    in_double, packed, pack = CDMAFS.paper(10, **settings).fit([X]), [], penalty.pack
    monkeypatch.setattr(penalty, "_ROUGH_WORK", 0)
    monkeypatch.setattr(penalty, "pack", lambda view: packed.append(view.dtype) or pack(view))
    return in_double, CDMAFS.paper(10, **settings).fit([X]), packed


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_search_in_float32_ends_where_one_in_float64_does(X, monkeypatch, unit):
    settings = {"scaling": None, "sigma2": 100 * unit**2}
    in_double, fit, packed = fit_both_ways((X + 1e6) * unit, monkeypatch, **settings)
    assert packed == [np.float64, np.float32]
    assert_array_equal(fit.selected_, in_double.selected_)
    assert_allclose(fit.alignment_, in_double.alignment_, rtol=1e-12)
    assert_allclose(fit.scores_, in_double.scores_, rtol=1e-12)


@pytest.mark.parametrize("sigma2", [1, 1e9])
def test_a_kernel_near_zero_or_one_is_searched_in_float64(X, monkeypatch, sigma2):
    in_double, fit, packed = fit_both_ways(X, monkeypatch, scaling=None, sigma2=sigma2)
    assert packed == [np.float64]
    assert_array_equal(fit.scores_, in_double.scores_)
