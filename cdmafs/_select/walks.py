"""Draw samples, and their true neighbours, by random walks on a graph."""

from functools import partial

import numpy as np
from scipy import sparse

from cdmafs._compute.subspace import walk_lazily
from cdmafs._core.arrays import or_one, unit_rows
from cdmafs._core.graphs import merged, normalize_rows
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._fuse.targets import MOST_EXACT_CLASSES, LabelTarget, Target, class_graph
from cdmafs._kernels.links import take_steps

# Samples are alike if lazy walks of this many steps end alike. A sample's density is the number of
# samples that its walk spreads over after some further steps, and its weight is the inverse.
_DENSITY_STEPS, _FURTHER_STEPS = 6, 4
_DENSITY_PROBES = 64
_NEGLIGIBLE = 1e-9
_LABELLED_ODDS, _CODE_WIDTH = 3, 32
_SMALL_CLASS = 2


class Walks:
    """Walks among some of a target's samples, which are numbered by their place in that list."""

    def __init__(self, target: Target, samples: Indices, rng: np.random.Generator) -> None:
        self.samples, self.n_threads = samples, target.n_threads
        n, linked = len(samples), merged(target.walk, samples).astype(np.float64)
        # A sample without links gets an arbitrary one, and next to no weight.
        arbitrary = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n)
        #: The transition matrix.
        self.step = normalize_rows(linked + _NEGLIGIBLE * arbitrary.tocsr())
        self.step.sort_indices()  # or a draw would follow the order of the rows, on SciPy 1.13
        self._cumulative = np.cumsum(self.step.data)
        # For M = ((I + step) / 2)^t, random signs z give E[(M z)_i^2] = sum_j M_ij^2 = 1 / density.
        signs = rng.choice(np.array([-1, 1], np.float32), (n, _DENSITY_PROBES))
        #: M z. The cosine of two rows tells how far their samples' walks end in the same places.
        self.probes = walk_lazily(self.step, signs, _DENSITY_STEPS, self.n_threads)
        self.embedding = unit_rows(self.probes)
        further = walk_lazily(self.step, self.probes, _FURTHER_STEPS, self.n_threads)
        squares = np.square(further, dtype=np.float64).sum(axis=1)
        #: The inverse of each sample's density, times the weight of its class.
        self.weights = squares * (np.diff(linked.indptr) > 0) + _NEGLIGIBLE
        self._labels: Indices = np.full(n, -1)
        self._levels: list[Sparse] = []  # the class graph of each coarser level
        if isinstance(target, LabelTarget):
            self._use_labels(target, rng)

    def _use_labels(self, target: LabelTarget, rng: np.random.Generator) -> None:
        """Give the classes their say, and make samples of one class at a coarser level alike."""
        self._labels = labels = target.labels[self.samples]
        shares, is_known = np.bincount(labels + 1, self.weights), labels >= 0
        # Classes count alike, but for those too small to show what they are like.
        sizes = np.bincount(labels + 1)
        factors = sizes / (sizes + _SMALL_CLASS) / or_one(shares)
        self.weights[is_known] *= factors[labels[is_known] + 1]
        # However few they are, the labelled samples have most of the say.
        known, others = self.weights[is_known].sum(), self.weights[~is_known].sum()
        self.weights[is_known] *= max(shares[1:].sum(), _LABELLED_ODDS * others) / (known or 1)
        if target.study.weights is not None:
            self.weights *= target.study.weights[self.samples]
        for level in (level[self.samples] for level in target.study.levels):
            self._levels.append(class_graph(level))
            codes = unit_rows(rng.standard_normal((level.max() + 1, _CODE_WIDTH), np.float32))
            self.embedding = np.hstack([self.embedding, codes[level] * (level >= 0)[:, None]])

    def class_indicators(self) -> Floats:
        """Return a column for each class, unless they are very many."""
        classes = np.unique(self._labels[self._labels >= 0])
        classes = classes if len(classes) <= MOST_EXACT_CLASSES else classes[:0]
        return (self._labels[:, None] == classes).astype(np.float32)

    def draw(
        self, n_anchors: int, n_ends: int, rng: np.random.Generator, emphasis: Floats | float = 1.0
    ) -> tuple[Indices, Indices]:
        """Draw anchors by weight, and for each the ends of walks: half of one step, half of two.

        Each coarser level of labels adds some samples of the anchor's class there.
        """
        cumulative = np.cumsum(self.weights * (emphasis + _NEGLIGIBLE))
        levels = (np.arange(n_anchors) + rng.random()) / n_anchors * cumulative[-1]
        anchors = np.searchsorted(cumulative, levels)
        quantiles = (np.arange(n_ends) + rng.random((n_anchors, 1))) / n_ends
        move = partial(take_steps, self.step, self._cumulative)
        ends = move(anchors[:, None], quantiles)
        further = move(ends[:, ::2], rng.random(ends[:, ::2].shape))
        ends[:, ::2] = np.where(further == anchors[:, None], ends[:, ::2], further)
        for graph in self._levels:
            degrees = np.diff(graph.indptr)[anchors, None]
            offsets = (rng.random((n_anchors, 2)) * degrees).astype(int)
            linked = np.append(graph.indices, 0)[graph.indptr[anchors, None] + offsets]
            ends = np.hstack([ends, np.where(degrees, linked, ends[:, :2])])
        return anchors, ends


def sample_weights(target: Target) -> Floats:
    """Return the say that a panel gives each sample, which is high in a rare kind."""
    if target.says is None:
        samples = np.arange(target.graph.shape[0])
        target.says = Walks(target, samples, np.random.default_rng(0)).weights
    return target.says
