"""From the fused graph to the thin factor that each view's selection aims at."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cdmafs._compute.products import inner_products, times_dense
from cdmafs._compute.subspace import center, factorize, principal_axes
from cdmafs._core.records import Structure, Study
from cdmafs._core.types import Floats, Sparse
from cdmafs._fuse.agreement import find_agreements
from cdmafs._fuse.fusion import Fusion, joint_coordinates
from cdmafs._fuse.projected_diffusion import RANK

# A lone view has no other to confirm it, and its two parts count alike.
_CONFIRMED_IF_ALONE = 0.5
# Two views agree if their top canonical correlation, squared, is this many times that of chance.
_LEAST_AGREEMENT = 2
# Subspace iteration finds its last vectors poorly, so it carries spare ones.
_START_WIDTH = RANK + 16


class Targets:
    """Each view's target: the leading part of G, plus its own structure if the others lack it."""

    def __init__(
        self, study: Study, structures: Sequence[Structure], fusion: Fusion, n_threads: int
    ) -> None:
        self.structures, self.fusion = structures, fusion
        self._study, self._n_threads = study, n_threads

    def factors(self, view: int) -> Floats:
        """Return F, with a row for each of the view's own, such that the target is F F'.

        Diffusion blurs whatever only one view sees, so a view that is unrelated to the rest would
        lose its markers. The two parts are therefore mixed by how far another view confirms it.
        """
        shared, weights = self._shared[self._study.views[view].rows], self.fusion.view_weights
        if weights is None or weights[view] == 0:
            return shared
        is_alone = np.count_nonzero(weights) == 1
        confirmed = (
            _CONFIRMED_IF_ALONE if is_alone else float(self._agreements[0][view, weights > 0].max())
        )
        own = _own_factors(self.structures[view], self._n_threads) * float(np.sqrt(weights[view]))
        return np.hstack([confirmed * shared, (1 - confirmed) * own])

    def has_structure(self) -> bool:
        """Tell whether anything beats chance: a view on its own, or the agreement of two."""
        if not self.structures:
            return True
        if self.fusion.view_weights is None:  # the caller's graph
            return self._shared.shape[1] > 0
        if any(structure.strength > 0 for structure in self.structures):
            return True
        found, by_chance = self._agreements
        return bool((found > _LEAST_AGREEMENT * by_chance).any())

    @cached_property
    def _shared(self) -> Floats:
        study, weights = self._study, self.fusion.view_weights
        weights = np.ones(len(study.views)) if weights is None else weights
        coordinates = joint_coordinates(study.views, self.structures, weights, study.n_samples)
        return _factorize(self.fusion.graph, coordinates, self._n_threads)

    @cached_property
    def _agreements(self) -> tuple[Floats, Floats]:
        return find_agreements(self._study.views, self.structures, self._n_threads)


def _factorize(graph: Sparse, coordinates: Floats, n_threads: int) -> Floats:
    """Return F such that F F' is the leading part of the centred graph, at unit norm."""
    # Start from random Fourier features of the coordinates, which ignore the order of the rows.
    rng = np.random.default_rng(0)
    frequencies = rng.standard_normal((coordinates.shape[1], _START_WIDTH))
    start = times_dense(coordinates, frequencies, n_threads)
    start = np.sin(start + 2 * np.pi * rng.random(_START_WIDTH, np.float32))
    largest = abs(graph.data).max(initial=0) or 1
    return _at_unit_norm(
        factorize(graph if largest == 1 else graph / largest, start, RANK, n_threads), n_threads
    )


def _own_factors(structure: Structure, n_threads: int) -> Floats:
    """Return a view's coordinates as orthogonal factors, at unit norm."""
    own = center(structure.coordinates)
    return _at_unit_norm(times_dense(own, principal_axes(own, n_threads)[1], n_threads), n_threads)


def _at_unit_norm(factors: Floats, n_threads: int) -> Floats:
    norm = np.linalg.norm(inner_products(factors, factors, n_threads))
    return factors / np.float32(np.sqrt(norm) or 1)
