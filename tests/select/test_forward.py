from itertools import islice

import numpy as np
import pytest
from scipy import sparse

from cdmafs import CDMAFS
from cdmafs._select.screening import Redundancy, forward_path
from tests.synthetic import random_view


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_forward_selection_matches_trying_every_column(rng, layout):
    X, relevance = random_view(rng, 80, 90, layout), rng.random(90)
    X[0] += 0.1
    redundancy = (79 * np.cov(X.T)) ** 2
    expected = []
    for _ in range(10):
        trials = [[*expected, column] for column in range(90) if column not in expected]
        expected = max(trials, key=lambda t: relevance[t].sum() / redundancy[t][:, t].sum() ** 0.5)
    stored = X - X.mean(axis=0) if layout == "dense" else sparse.csr_array(X)
    path = forward_path(relevance, Redundancy(stored, 2), *np.zeros((2, 90), bool))
    assert [column for column, _ in islice(path, 10)] == expected


@pytest.mark.parametrize("n", [800, 1600])
def test_rings_are_found_whatever_the_order_of_their_rows(rng, n):
    radii, angles = 1 + 2 * (np.arange(n) % 2), rng.uniform(0, 2 * np.pi, n)
    X = rng.normal(size=(n, 30))
    X[:, 7], X[:, 19] = radii * np.cos(angles), radii * np.sin(angles)
    for rows in np.arange(n), np.argsort(radii, kind="stable"):
        fit = CDMAFS(2, scaling="measurements").fit(X[rows], graph=radii[rows])
        assert fit.selected_[0].tolist() == [7, 19]
