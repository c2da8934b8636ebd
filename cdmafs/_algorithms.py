"""The exact and the approximate form of each quadratic stage, behind one interface."""

from typing import Any

import numpy as np

from cdmafs._diffusion import PRUNED_WIDTH, Diffusion, strongest_links, strongest_links_pruned
from cdmafs._embedding import PANEL_WIDTH, embed
from cdmafs._index import search_approximately
from cdmafs._input.matrices import precision_of
from cdmafs._kernels import neighbors
from cdmafs._neighbors import directed_graph, search_exactly
from cdmafs._typing import Floats, Indices, Matrix
from cdmafs._workers import Workers

BLOCK_SIZE = 256
EMBEDDING_WIDTH = 4 * PANEL_WIDTH


class Exact:
    """Every pair of samples counts."""

    name = "exact"

    def precision(self, values: Matrix) -> np.dtype[Any]:
        """Return the floating type to work in."""
        return precision_of(values)

    def search(self, X: Matrix, k: int, workers: Workers) -> tuple[Indices, Floats]:
        """Find each row's k nearest."""
        return search_exactly(X, k, workers)

    def fused_neighbors(
        self, diffusion: Diffusion, k: int, workers: Workers
    ) -> tuple[Indices, Indices]:
        """List, for each sample, the few that P* ties it to most strongly, and the first k."""
        strongest = strongest_links(diffusion, k, workers)
        return strongest, strongest

    def arrange(self, samples: Indices) -> tuple[Indices | None, Indices | None]:
        """Return a new order for these samples, and the bounds of the blocks that it forms."""
        return None, None


class Approximate(Exact):
    """Each stage is linear in the number of samples."""

    name = "approximate"

    def __init__(self, n_samples: int, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._places = self._rng.permutation(n_samples)

    def precision(self, values: Matrix) -> np.dtype[Any]:
        """Return float32, whose error is far below that of the approximations."""
        return np.dtype(np.float32)

    def search(self, X: Matrix, k: int, workers: Workers) -> tuple[Indices, Floats]:
        """Find most of each row's k nearest."""
        return search_approximately(X, k, self._rng, workers.n_threads)

    def fused_neighbors(
        self, diffusion: Diffusion, k: int, workers: Workers
    ) -> tuple[Indices, Indices]:
        """List each sample's strongest few, and the first k or, if k is large, a sample of them.

        Pruned diffusion sees only the strongest few. Those place the samples in an embedding, and
        there each takes the same share of its own block that k is of all samples.
        """
        n = len(self._places)
        if k <= max(PRUNED_WIDTH, n * 4 // BLOCK_SIZE):
            strongest, _ = strongest_links_pruned(diffusion, k, workers.n_threads)
            return strongest, strongest
        strongest, entries = strongest_links_pruned(diffusion, PRUNED_WIDTH, workers.n_threads)
        start = self._rng.standard_normal((n, EMBEDDING_WIDTH), dtype=np.float32)
        near = directed_graph(strongest, np.dtype(np.float32), entries)
        coordinates = embed(near + near.T, start, workers.n_threads)
        order, bounds = self.arrange(np.arange(n))
        per_block = round(k / (n - 1) * (bounds[1] - 1))
        linked = np.empty((n, per_block), dtype=np.int32)
        for block in np.split(order, bounds[1:-1]):
            similarities = coordinates[block] @ coordinates[block].T
            np.fill_diagonal(similarities, 0)
            nearest, strengths = neighbors.highest(similarities, per_block, workers.n_threads)
            linked[block] = np.where(strengths > 0, block[nearest], -1)
        return strongest, linked

    def arrange(self, samples: Indices) -> tuple[Indices, Indices]:
        """Shuffle the samples, the same way each time, into blocks of near-equal size."""
        n_blocks = -(-len(samples) // BLOCK_SIZE)
        return np.argsort(self._places[samples]), np.arange(n_blocks + 1) * len(samples) // n_blocks
