"""How far each view's structure is found in another view."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from cdmafs._compute.products import inner_products
from cdmafs._compute.subspace import centered_basis
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Mask

# Views share structure if chance would give as much less often than this.
SIGNIFICANCE = 1e-3
_MOST_TESTED, _SAMPLES_PER_TESTED = 20, 5  # components of a view


@dataclass(frozen=True)
class Sharing:
    """For each pair of views: their top canonical correlation, and whether they beat chance."""

    correlations: Floats
    is_shared: Mask
    isolated: list[int]  # views with structure that share none with the others that have any


def find_agreements(views: Sequence[Prepared], n_threads: int) -> tuple[Floats, Floats]:
    """Return the top squared canonical correlation of each pair of views' coordinates.

    The second matrix holds what chance would give. Both have zero diagonals.
    """
    found, by_chance = np.zeros((2, len(views), len(views)))
    counts = [view.structure.coordinates.shape[1] for view in views]
    for pair, n, products in _cross_products(views, counts, n_threads):
        found[pair] = min(np.linalg.norm(products, 2) ** 2, 1)
        # Wachter's limit for independent subspaces that take up these shares of the samples.
        shares = np.minimum(np.array(products.shape) / (n - 1), 1)
        by_chance[pair] = np.sin(min(np.arcsin(np.sqrt(shares)).sum(), np.pi / 2)) ** 2
    return found + found.T, by_chance + by_chance.T


def find_sharing(views: Sequence[Prepared], n_threads: int) -> Sharing:
    """Test each pair of views' components above the noise for independence, by Pillai's trace."""
    correlations, p_values = (
        np.zeros((len(views), len(views))),
        np.full((len(views), len(views)), np.nan),
    )
    most = [min(_MOST_TESTED, len(view.rows) // _SAMPLES_PER_TESTED) for view in views]
    counts = [
        max(1, min(view.structure.rank, limit)) for view, limit in zip(views, most, strict=True)
    ]
    for pair, n, products in _cross_products(views, counts, n_threads):
        correlations[pair] = correlations[pair[::-1]] = np.linalg.norm(products, 2).clip(max=1)
        # With too few samples, even a perfect match would not be significant.
        if stats.chi2.sf((n - 1) * min(products.shape) / 2, products.size) < SIGNIFICANCE:
            trace = (n - 1) * np.square(products).sum()
            p_values[pair] = p_values[pair[::-1]] = stats.chi2.sf(trace, products.size)
    is_shared, is_strong = (
        p_values < SIGNIFICANCE,
        np.array([v.structure.strength > 0 for v in views]),
    )
    is_tested = (~np.isnan(p_values) & is_strong).any(axis=1)
    isolated = np.flatnonzero(is_strong & is_tested & ~(is_shared & is_strong).any(axis=1))
    return Sharing(correlations, is_shared, isolated.tolist())


def _cross_products(
    views: Sequence[Prepared], counts: Sequence[int], n_threads: int
) -> Iterator[tuple[tuple[int, int], int, Floats]]:
    """Yield each pair, its count of common samples, and the product of their bases there."""
    own = [
        view.residuals(view.structure.coordinates[:, :count])
        for view, count in zip(views, counts, strict=True)
    ]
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
            yield pair, n, inner_products(first, second, n_threads)
