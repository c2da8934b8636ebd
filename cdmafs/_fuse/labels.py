"""Known labels as the target. A label is a number from 0, and -1 marks an unlabelled sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cdmafs._compute.algorithm import Algorithm
from cdmafs._core.graphs import directed_graph, link_either_way, normalize_rows
from cdmafs._core.records import Prepared
from cdmafs._core.types import Auto, Floats, Indices, Mask, Sparse
from cdmafs._fuse.targets import Target
from cdmafs._fuse.view_weights import mean_walk, weigh_views

_LINKS = 16  # that a sample makes within its class; as many come to it
_MOST_EXACT_CLASSES = 256  # beyond this, a column for each class would outweigh the view


@dataclass(frozen=True)
class GivenLabels:
    """Take the caller's labels in place of a fused graph."""

    labels: Indices
    view_weights: Floats | Auto = "auto"  # of the views' walks
    needs_pca = False

    def __call__(
        self, views: Sequence[Prepared], transitions: Sequence[Sparse], algorithm: Algorithm
    ) -> Target:
        """Return the labels as a target. The views' walks, if any, refine its own."""
        weights = weigh_views(views) if isinstance(self.view_weights, str) else self.view_weights
        graph, n_threads = _class_graph(self.labels), algorithm.workers.n_threads
        return _LabelTarget(graph, views, weights, n_threads, self.labels, transitions)


@dataclass
class _LabelTarget(Target):
    labels: Indices
    transitions: Sequence[Sparse]

    def factors(self, view: int) -> tuple[Floats, Mask]:
        """Return the classes' indicators at unit length, centred among the labelled samples."""
        labels = self.labels[self.views[view].rows]
        classes, sizes = np.unique(labels[labels >= 0], return_counts=True)
        if len(classes) > _MOST_EXACT_CLASSES:
            return super().factors(view)
        indicators = (labels[:, None] == classes) - np.outer(labels >= 0, sizes / sizes.sum())
        return (indicators / np.sqrt(sizes)).astype(np.float32), np.ones(len(classes), bool)

    def warn_if_arbitrary(self) -> None:
        """Labels always tie groups together."""

    @cached_property
    def walk(self) -> Sparse:
        """Step to a sample of the same class, or to a neighbour that is of no other class."""
        near = mean_walk(self.transitions, self.view_weights).tocoo()
        first, second = self.labels[near.row], self.labels[near.col]
        is_kept = (first == second) | (first < 0) | (second < 0)
        near = sparse.csr_array(
            (near.data[is_kept], (near.row[is_kept], near.col[is_kept])), near.shape
        )
        return normalize_rows(self.graph + normalize_rows(near))

    @cached_property
    def is_known(self) -> Mask:
        return self.labels >= 0


def _class_graph(labels: Indices) -> Sparse:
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
