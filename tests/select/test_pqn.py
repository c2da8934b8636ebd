from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from cdmafs._select.pqn import minimize
from cdmafs._select.screened import project_on_budget

box = partial(np.clip, a_min=0, a_max=1)


def least_squares(rng):
    A, b = rng.normal(size=(60, 40)), 3 * rng.normal(size=60)
    return lambda x: (np.sum((A @ x - b) ** 2) / 2, A.T @ (A @ x - b))


def logistic(rng):
    A = rng.normal(size=(200, 40)) - 0.02
    return lambda x: (np.logaddexp(0, A @ x).sum(), A.T @ (1 / (1 + np.exp(-A @ x))))


@pytest.mark.parametrize("make", [least_squares, logistic])
@pytest.mark.parametrize("seed", range(4))
def test_convex_box_problems_agree_with_lbfgsb(make, seed):
    function, start = make(np.random.default_rng(seed)), np.full(40, 0.5)
    options = {"ftol": 1e-15, "gtol": 1e-10}
    expected = optimize.minimize(function, start, jac=True, bounds=[(0, 1)] * 40, options=options)
    found = minimize(function, start, box, tol=1e-14)
    assert found.converged
    assert found.history[-1] == pytest.approx(expected.fun, rel=1e-10)
    assert_allclose(found.x, expected.x, atol=1e-5)
    assert (np.diff(found.history) <= 0).all()


@pytest.mark.parametrize("factor", [2.0**-60, 2.0**60])
def test_the_scale_of_the_function_does_not_matter(rng, factor):
    function, start = least_squares(rng), np.ones(40)
    scaled = minimize(lambda x: tuple(factor * part for part in function(x)), start, box)
    assert_allclose(scaled.x, minimize(function, start, box).x, atol=1e-9)


def test_it_follows_a_curved_valley():
    wide = partial(np.clip, a_min=-2, a_max=2)
    found = minimize(
        lambda x: (optimize.rosen(x), optimize.rosen_der(x)),
        np.zeros(5),
        wide,
        tol=0,
        max_iter=2000,
    )
    assert_allclose(found.x, 1, atol=1e-5)


def test_it_reports_running_out_of_iterations(rng):
    found = minimize(least_squares(rng), np.ones(40), box, max_iter=2)
    assert not found.converged
    assert len(found.history) == 3


@pytest.mark.parametrize("budget", [1, 7, 30])
@pytest.mark.parametrize("spread", [0, 0.1, 1e6])
def test_the_budget_projection_is_the_nearest_feasible_point(rng, budget, spread):
    point = spread * rng.normal(size=30)
    nearest = project_on_budget(point, budget)
    assert nearest.sum() == pytest.approx(budget)
    assert ((nearest >= 0) & (nearest <= 1)).all()
    # No corner of the set lies further along the residual.
    residual = point - nearest
    assert np.sort(residual)[-budget:].sum() <= residual @ nearest + 1e-9 * (1 + spread)
