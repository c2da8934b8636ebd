"""The exact and the approximate form of each quadratic stage, behind one interface."""

from typing import Any

import numpy as np

from cdmafs._diffusion import Diffusion, strongest_links
from cdmafs._index import search_approximately
from cdmafs._input.matrices import precision_of
from cdmafs._kernels import neighbors
from cdmafs._linear_diffusion import PRUNED_WIDTH, low_rank_diffusion, strongest_links_pruned
from cdmafs._neighbors import search_exactly
from cdmafs._typing import Floats, Indices, Matrix
from cdmafs._workers import Workers

_BLOCK_SIZE = 256
# With few samples, blocks grow to hold this many pairs: fewer would add noise and save little.
_LEAST_PAIRS = 2**22
_LEAST_LINKS = 4
_SURE_LINKS = 8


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

        Pruned diffusion sees only the strongest few. The long, weak ties are of low rank, and
        there each sample takes the same share of its own block that k is of all samples.
        """
        n, n_threads = len(self._places), workers.n_threads
        if self.lists_all_links(n, k):
            strongest = strongest_links_pruned(diffusion, k, n_threads)
            return strongest, strongest
        strongest = strongest_links_pruned(diffusion, PRUNED_WIDTH, n_threads)
        order, bounds = self.arrange(np.arange(n))
        per_block = round(k / (n - 1) * (bounds[1] - 1))
        basis, core = low_rank_diffusion(diffusion, self._rng, n_threads)
        place_of = np.append(self._places, -1)
        linked = np.empty((n, per_block), dtype=np.int32)
        for block in np.split(order, bounds[1:-1]):
            entries = basis[block] @ core @ basis[block].T
            # Short walks are not of low rank, so the best links that pruning found go first.
            places = place_of[strongest[block, :_SURE_LINKS]] - place_of[block[0]]
            rows, ranks = np.nonzero((places >= 0) & (places < len(block)))
            entries[rows, places[rows, ranks]] = entries.max() * (1 + _SURE_LINKS - ranks)
            np.fill_diagonal(entries, 0)
            nearest, strengths = neighbors.highest(entries, per_block, n_threads)
            linked[block] = np.where(strengths > 0, block[nearest], -1)
        return strongest, linked

    @staticmethod
    def lists_all_links(n_samples: int, k: int) -> bool:
        """Tell whether k fused neighbours are too few to be sampled."""
        return k <= PRUNED_WIDTH or k * _block_size(n_samples) < _LEAST_LINKS * n_samples

    def arrange(self, samples: Indices) -> tuple[Indices, Indices]:
        """Shuffle the samples, the same way each time, into blocks of near-equal size."""
        n = len(samples)
        n_blocks = -(-n // _block_size(n))
        return np.argsort(self._places[samples]), np.arange(n_blocks + 1) * n // n_blocks


def _block_size(n_samples: int) -> int:
    return max(_BLOCK_SIZE, _LEAST_PAIRS // n_samples)
