"""Draw samples, and their true neighbours, by random walks on a graph."""

import numpy as np
from scipy import sparse

from cdmafs._compute.products import times_dense
from cdmafs._core.graphs import merging, normalize_rows, without_loops
from cdmafs._core.types import Indices, Sparse

# A sample's density is the number of samples that a lazy walk of this many steps spreads over.
_DENSITY_STEPS = 6
_DENSITY_PROBES = 64
# A sample's say is this power of its inverse density. At 1/2, a type of one in a thousand can wait
# for its first marker until the common types have three or four each.
_RARITY = 0.75
_NEGLIGIBLE = 1e-9


class Walks:
    """Walks among some of a graph's samples, which are numbered by their place in that list."""

    def __init__(
        self, graph: Sparse, samples: Indices, rng: np.random.Generator, n_threads: int
    ) -> None:
        n, merge = len(samples), merging(graph, samples)
        linked = without_loops(merge @ graph @ merge.T).astype(np.float64)
        # A sample without links gets an arbitrary one, and next to no weight.
        arbitrary = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n)
        #: The transition matrix.
        self.step = normalize_rows(linked + _NEGLIGIBLE * arbitrary.tocsr())
        self._cumulative = np.cumsum(self.step.data)
        # For M = ((I + step) / 2)^t, random signs z give E[(M z)_i^2] = sum_j M_ij^2 = 1 / density.
        probes = rng.choice(np.array([-1, 1], np.float32), (n, _DENSITY_PROBES))
        for _ in range(_DENSITY_STEPS):
            probes = (probes + times_dense(self.step, probes, n_threads)) / 2
        #: M z. The cosine of two rows tells how far their samples' walks end in the same places.
        self.probes = probes
        #: The inverse root of each sample's density.
        self.weights = np.linalg.norm(probes, axis=1) * (np.diff(linked.indptr) > 0) + _NEGLIGIBLE

    def covering_sample(self, size: int, rng: np.random.Generator) -> Indices:
        """Draw distinct samples in inverse proportion to their density; return them ascending."""
        keys = rng.standard_exponential(len(self.weights)) / np.square(self.weights, dtype=float)
        return np.sort(np.argsort(keys, kind="stable")[:size])

    def draw(
        self, n_anchors: int, n_neighbors: int, rng: np.random.Generator
    ) -> tuple[Indices, Indices]:
        """Draw anchors by weight, and for each the ends of walks: half of one step, half of two."""
        cumulative = np.cumsum(self.weights ** (2 * _RARITY), dtype=np.float64)
        levels = (np.arange(n_anchors) + rng.random()) / n_anchors * cumulative[-1]
        anchors = np.searchsorted(cumulative, levels)
        quantiles = (np.arange(n_neighbors) + rng.random((n_anchors, 1))) / n_neighbors
        ends = self._move(anchors[:, None], quantiles)
        further = self._move(ends[:, ::2], rng.random(ends[:, ::2].shape))
        ends[:, ::2] = np.where(further == anchors[:, None], ends[:, ::2], further)
        return anchors, ends

    def _move(self, samples: Indices, quantiles: np.ndarray) -> Indices:
        # Each row sums to 1, so row i's entries cover the stretch from i to i + 1.
        entries = np.searchsorted(self._cumulative, samples + quantiles)
        starts = self.step.indptr
        return self.step.indices[entries.clip(starts[samples], starts[samples + 1] - 1)]
