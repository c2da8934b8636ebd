"""What the selection aims at: a graph, and for each view a thin factor that stands for it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cdmafs._compute.products import inner_products, times_dense
from cdmafs._compute.subspace import center, factorize, principal_axes
from cdmafs._core.arrays import take_rows
from cdmafs._core.exceptions import NoStructureWarning, warn
from cdmafs._core.graphs import normalize_rows, normalize_symmetrically, without_loops
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Mask, Sparse
from cdmafs._fuse.doubts import warn_of_doubts
from cdmafs._fuse.projected_diffusion import RANK
from cdmafs._fuse.view_weights import mean_walk

# Subspace iteration finds its last vectors poorly, so it carries spare ones.
_START_WIDTH = RANK + 16


@dataclass
class Target:
    """A graph that is taken as it is."""

    graph: Sparse
    views: Sequence[Prepared]
    view_weights: Floats
    n_threads: int

    def factors(self, view: int) -> tuple[Floats, Mask]:
        """Return F, with a row for each of the view's own, such that its target is F F'.

        The mask tells the columns of F that are known to be more than noise.
        """
        factors = self._leading_factors[self.views[view].rows]
        return factors, np.zeros(factors.shape[1], bool)

    def warn_if_arbitrary(self) -> None:
        """Warn unless the graph ties some group of samples together."""
        if self._leading_factors.shape[1] == 0:
            warn(
                "graph ties no group of samples together, so the selection is arbitrary. Its "
                "entries must be similarities, not distances.",
                NoStructureWarning,
            )

    @cached_property
    def walk(self) -> Sparse:
        """The transition matrix that tells each sample's true neighbours."""
        return normalize_rows(without_loops(self.graph).maximum(0).astype(np.float64))

    @cached_property
    def is_known(self) -> Mask:
        """The samples that the graph speaks of, whether or not it links them."""
        return np.ones(self.graph.shape[0], bool)

    @cached_property
    def _leading_factors(self) -> Floats:
        """F such that F F' is the leading part of the centred graph, at unit norm."""
        largest = abs(self.graph.data).max(initial=0) or 1
        return self._factorize(self.graph / largest)

    def _factorize(self, graph: Sparse) -> Floats:
        coordinates = joint_coordinates(self.views, self.view_weights, graph.shape[0])
        start = _fourier_features(coordinates, self.n_threads)
        factors = factorize(graph, start, RANK, self.n_threads)
        norm = np.linalg.norm(inner_products(factors, factors, self.n_threads))
        return factors / np.float32(np.sqrt(norm) or 1)


@dataclass
class FusedTarget(Target):
    """A graph that was fused from the views, and what went into it."""

    transitions: Sequence[Sparse]
    n_links: int  # that each sample asked for
    graph_share: float  # of the target; the views' components have the rest
    normalizes_degrees: bool
    are_weights_given: bool = False

    def factors(self, view: int) -> tuple[Floats, Mask]:
        """Return the leading part of G, beside every view's principal components.

        Diffusion blurs whatever only one view sees, and one strong factor can fill G and hide what
        the views share. The components keep both within reach, and the screen drops those that a
        view's columns do not follow.
        """
        factors, is_signal = self._mixed_factors
        return take_rows(factors, self.views[view].rows), is_signal

    def warn_if_arbitrary(self) -> None:
        """Warn unless the views have structure, share it, and each have a say."""
        given = self.are_weights_given
        warn_of_doubts(self.views, self.view_weights, self.n_threads, are_weights_given=given)

    @cached_property
    def walk(self) -> Sparse:
        """The views' weighted mean walk."""
        return mean_walk(self.transitions, self.view_weights)

    @cached_property
    def _leading_factors(self) -> Floats:
        # Without the regularisation, separate groups would all have the eigenvalue 1, and rounding
        # error would choose their eigenvectors.
        graph = normalize_symmetrically(self.graph, 1) if self.normalizes_degrees else self.graph
        return self._factorize(graph)

    @cached_property
    def _mixed_factors(self) -> tuple[Floats, Mask]:
        """F for all samples, and which of its columns are components above their noise edge."""
        parts = [_orthogonal(view.structure.coordinates, self.n_threads) for view in self.views]
        # A view's weight is its squared strength, and its part of the target follows the strength.
        strengths, shared = np.sqrt(self.view_weights), self._leading_factors
        is_signal = [np.zeros(shared.shape[1], bool)] + [
            np.arange(part.shape[1]) < view.structure.rank
            for part, view, strength in zip(parts, self.views, strengths, strict=True)
            if strength > 0
        ]
        components = _side_by_side(parts, self.views, strengths, len(shared))
        factors = np.hstack([self.graph_share * shared, (1 - self.graph_share) * components])
        return factors, np.concatenate(is_signal)


def joint_coordinates(views: Sequence[Prepared], weights: Floats, n_samples: int) -> Floats:
    """Set the views' centred coordinates side by side, by weight. A missing sample is at zero."""
    centered = (center(view.structure.coordinates) for view in views)
    return _side_by_side(centered, views, weights, n_samples)


def _side_by_side(
    factors: Iterable[Floats], views: Sequence[Prepared], weights: Floats, n_samples: int
) -> Floats:
    """Return F such that F F' is the weighted sum of each view's own F F'."""
    parts = []
    for own, view, weight in zip(factors, views, weights, strict=True):
        if weight > 0:
            parts.append(np.zeros((n_samples, own.shape[1]), np.float32))
            parts[-1][view.rows] = own * np.sqrt(weight)
    return np.hstack(parts)


def _fourier_features(coordinates: Floats, n_threads: int) -> Floats:
    """Return random smooth functions of the coordinates, from which to start an iteration.

    On the principal axes, with fixed signs, they do not depend on the order of the rows, the
    columns or the views.
    """
    coordinates = times_dense(coordinates, principal_axes(coordinates, n_threads)[1], n_threads)
    coordinates *= np.sign(np.einsum("ij,ij,ij->j", coordinates, coordinates, coordinates)) + (
        len(coordinates) < 3
    )
    rng = np.random.default_rng(0)
    frequencies = rng.standard_normal((coordinates.shape[1], _START_WIDTH))
    start = times_dense(coordinates, frequencies, n_threads)
    return np.sin(start + 2 * np.pi * rng.random(_START_WIDTH, np.float32))


def _orthogonal(coordinates: Floats, n_threads: int) -> Floats:
    """Return a view's coordinates as orthogonal factors, of which the longest has unit length.

    At unit norm in all, a topic would count for less the more minor components a text has.
    """
    own = center(coordinates)
    sizes, axes = principal_axes(own, n_threads)
    return times_dense(own, axes / np.sqrt(sizes[:1]), n_threads)
