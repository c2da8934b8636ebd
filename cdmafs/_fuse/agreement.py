"""How far each view's structure is found in another view."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from cdmafs._compute.products import inner_products
from cdmafs._compute.subspace import centered_basis
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats


def find_agreements(views: Sequence[Prepared], n_threads: int) -> tuple[Floats, Floats]:
    """Return the top squared canonical correlation of each pair of views' coordinates.

    The second matrix holds what chance would give. Both have zero diagonals.
    """
    found, by_chance = np.zeros((2, len(views), len(views)))
    own = [view.residuals(view.structure.coordinates) for view in views]
    for pair in combinations(range(len(views)), 2):
        samples, others = (views[view].rows for view in pair)
        _, *places = np.intersect1d(samples, others, assume_unique=True, return_indices=True)
        if (n := len(places[0])) < 2:
            continue
        first, second = (
            centered_basis(own[view][rows], n_threads)
            for view, rows in zip(pair, places, strict=True)
        )
        if first.size and second.size:
            found[pair] = min(np.linalg.norm(inner_products(first, second, n_threads), 2) ** 2, 1)
            # Wachter's limit for independent subspaces that take up these shares of the samples.
            shares = np.minimum(np.array([first.shape[1], second.shape[1]]) / (n - 1), 1)
            by_chance[pair] = np.sin(min(np.arcsin(np.sqrt(shares)).sum(), np.pi / 2)) ** 2
    return found + found.T, by_chance + by_chance.T
