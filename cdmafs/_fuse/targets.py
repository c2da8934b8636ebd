"""What the selection aims at: a graph, and for each view a thin factor that stands for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from cdmafs._compute.products import inner_products, times_dense
from cdmafs._compute.subspace import centered_basis, in_basis, positive_root, principal_axes
from cdmafs._core.arrays import take_rows, with_entries
from cdmafs._core.graphs import directed_graph, link_either_way, normalize_rows
from cdmafs._core.records import Prepared, Study
from cdmafs._core.types import Floats, Indices, Mask, Sparse
from cdmafs._fuse.fusion import RANK, joint_coordinates, mean_walk, side_by_side
from cdmafs._kernels.rows import center

# Subspace iteration finds its last vectors poorly, so it carries spare ones.
_WIDTH, _ROUNDS = RANK + 16, 3
_GRAPH_SHARE = 0.75  # of a fused target, beside the views' principal components
_CONFIRMED = 2.0  # the weight of another view's component, beside a view's own
_LINKS = 16  # that a sample makes within its class; as many come to it
MOST_EXACT_CLASSES = 256  # beyond this, a column for each class would outweigh the view


@dataclass
class Target:
    """A graph that is taken as it is."""

    graph: Sparse
    views: Sequence[Prepared]
    view_weights: Floats
    n_threads: int
    says: Floats | None = field(default=None, init=False)  # once a panel has weighed the samples

    def factors(self, view: int) -> tuple[Floats, Mask]:
        """Return F, with a row for each of the view's own, such that its target is F F'.

        The mask tells the columns of F that are known to be more than noise.
        """
        factors = self._leading_factors[self.views[view].rows]
        return factors, np.zeros(factors.shape[1], bool)

    @cached_property
    def walk(self) -> Sparse:
        """The transition matrix that tells each sample's true neighbours."""
        links = self.graph - sparse.diags_array(self.graph.diagonal(), format="csr")
        return normalize_rows(links.maximum(0).astype(np.float64))

    @cached_property
    def _leading_factors(self) -> Floats:
        """F such that F F' is the leading part of the centred graph, at unit norm."""
        largest = abs(self.graph.data).max(initial=0) or 1
        return self._factorize(self.graph / largest)

    def _factorize(self, graph: Sparse) -> Floats:
        """Iterate from random smooth functions of the views' coordinates.

        On the principal axes, with fixed signs, those do not depend on the order of the rows, the
        columns or the views.
        """
        n_threads, rng = self.n_threads, np.random.default_rng(0)
        points = joint_coordinates(self.views, self.view_weights, graph.shape[0])
        points = times_dense(points, principal_axes(points, n_threads)[1], n_threads)
        points *= np.sign(np.einsum("ij,ij,ij->j", points, points, points)) + (len(points) < 3)
        phases = times_dense(points, rng.standard_normal((points.shape[1], _WIDTH)), n_threads)
        basis = centered_basis(np.sin(phases + 2 * np.pi * rng.random(_WIDTH, "f")), n_threads)
        for _ in range(_ROUNDS):
            basis = centered_basis(times_dense(graph, basis, n_threads), n_threads)
        root = positive_root(in_basis(graph, basis, n_threads), RANK)
        factors = times_dense(basis, root, n_threads)
        norm = np.linalg.norm(inner_products(factors, factors, self.n_threads))
        return factors / np.float32(np.sqrt(norm) or 1)


@dataclass
class FusedTarget(Target):
    """A graph that was fused from the views."""

    def factors(self, view: int) -> tuple[Floats, Mask]:
        """Return the leading part of G, beside every view's principal components.

        Diffusion blurs whatever only one view sees, and one strong factor can fill G and hide what
        the views share. The components keep both within reach, and the screen drops those that a
        view's columns do not follow.
        """
        factors, is_signal, owners = self._mixed_factors
        # What another view confirms counts for more than what only this one shows.
        emphasis = np.where(is_signal & (owners != view), np.float32(_CONFIRMED), np.float32(1))
        return take_rows(factors, self.views[view].rows) * emphasis, is_signal

    @cached_property
    def _leading_factors(self) -> Floats:
        # A group's eigenvalue grows with its degrees, so the largest would draw all the features.
        # Without the added 1, separate groups would all have the eigenvalue 1, and rounding
        # error would choose their eigenvectors.
        graph, inverse = self.graph, ((self.graph.sum(axis=1, dtype=float) + 1) ** -0.5).astype("f")
        factors = inverse.take(graph.indices) * np.repeat(inverse, np.diff(graph.indptr))
        return self._factorize(with_entries(graph, graph.data * factors))

    @cached_property
    def _mixed_factors(self) -> tuple[Floats, Mask, Indices]:
        """F for all samples, which columns are components above the noise, and whose each is."""
        parts = [_orthogonal(view.structure.coordinates, self.n_threads) for view in self.views]
        # A view's weight is its squared strength, and its part of the target follows the strength.
        strengths, shared = np.sqrt(self.view_weights), self._leading_factors
        is_signal, heard = [np.zeros(shared.shape[1], bool)], np.flatnonzero(strengths).tolist()
        is_signal += [np.arange(parts[at].shape[1]) < self.views[at].structure.rank for at in heard]
        components = side_by_side(parts, self.views, strengths, len(shared))
        factors = np.hstack([_GRAPH_SHARE * shared, (1 - _GRAPH_SHARE) * components])
        owners = np.repeat([-1, *heard], list(map(len, is_signal)))
        return factors, np.concatenate(is_signal), owners


@dataclass
class WalkTarget(FusedTarget):
    """The views' mean walk, which a panel follows without any diffusion."""

    @cached_property
    def _leading_factors(self) -> Floats:
        return self._factorize((self.graph + self.graph.T) / 2)


@dataclass
class LabelTarget(Target):
    """Known labels, from 0. An unlabelled sample has -1."""

    study: Study
    transitions: Sequence[Sparse]  # the views' walks, which only a panel has

    @property
    def labels(self) -> Indices:
        """Each sample's class at the finest level."""
        return np.asarray(self.study.labels)

    def factors(self, view: int) -> tuple[Floats, Mask]:
        """Return the classes' indicators at unit length, centred among the labelled samples."""
        if len(np.unique(self.labels)) > MOST_EXACT_CLASSES:
            return super().factors(view)
        factors = []
        for labels in (level[self.views[view].rows] for level in (self.labels, *self.study.levels)):
            classes, sizes = np.unique(labels[labels >= 0], return_counts=True)
            indicators = (labels[:, None] == classes) - np.outer(labels >= 0, sizes / sizes.sum())
            factors.append((indicators / np.sqrt(sizes)).astype(np.float32))
        return np.hstack(factors), np.ones(sum(own.shape[1] for own in factors), bool)

    @cached_property
    def walk(self) -> Sparse:
        """Step within the class or, half as often, to a neighbour that is of no other class."""
        near = mean_walk(self.transitions, self.view_weights).tocoo()
        first, second = self.labels[near.row], self.labels[near.col]
        is_kept = (first == second) | (first < 0) | (second < 0)
        ends = near.row[is_kept], near.col[is_kept]
        near = sparse.csr_array((near.data[is_kept], ends), near.shape)
        return normalize_rows(self.graph + normalize_rows(near) / 2)


def class_graph(labels: Indices) -> Sparse:
    """Link each sample to an even sample of its class, with weights that sum to 1.

    Each class stands in a shuffled ring, in which every member links to those at the same set of
    distances. A class of up to 33 is linked completely.
    """
    rng = np.random.default_rng(0)
    ring = np.lexsort((rng.random(len(labels)), labels))
    _, starts, sizes = np.unique(labels[ring], return_index=True, return_counts=True)
    start, size = np.repeat(starts, sizes)[:, None], np.repeat(sizes, sizes)[:, None]
    distances = 1 + (np.arange(_LINKS) * (size // 2)) // _LINKS
    distances += (rng.random(_LINKS) * (size // 2 // _LINKS)).astype(int)
    linked = np.empty((len(labels), _LINKS), np.intp)
    linked[ring] = ring[start + (np.arange(len(labels))[:, None] - start + distances) % size]
    linked[ring[size[:, 0] == 1]] = linked[labels < 0] = -1
    graph = directed_graph(linked, np.dtype(np.float32))
    graph.sum_duplicates()
    return normalize_rows(link_either_way(graph.sign()))


def _orthogonal(coordinates: Floats, n_threads: int) -> Floats:
    """Return a view's coordinates as orthogonal factors, of which the longest has unit length.

    At unit norm in all, a topic would count for less the more minor components a text has.
    """
    own = center(coordinates, n_threads)
    sizes, axes = principal_axes(own, n_threads)
    return times_dense(own, axes / np.sqrt(sizes[:1]), n_threads)
