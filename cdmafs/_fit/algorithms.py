"""The exact and the approximate form of each quadratic stage.

With the paper's settings, the approximate forms are these:

- Neighbours: an index offers about 2,000 candidates for each sample, and true distances rank them.
  It misses more where many columns are noise.
- Diffusion: each row keeps its 32 largest entries. With more fused neighbours than that, a sample
  links within its own block, to those whose walks end in the same region of the graph.
- Alignment: the graph's links are exact, and the other pairs come from fixed random blocks. Its
  value cannot be compared with an exact fit's.
"""

from typing import Any

import numpy as np

from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import precision_of
from cdmafs._core.types import Floats, Indices, Matrix, Sparse
from cdmafs._fuse.coarse_diffusion import diffuse_within_blocks
from cdmafs._fuse.diffusion import Diffusion, strongest_links
from cdmafs._fuse.pruned_diffusion import PRUNED_WIDTH, strongest_links_pruned
from cdmafs._fuse.wide_graph import link_most_similar
from cdmafs._kernels import neighbors
from cdmafs._neighbors.approximate import search_approximately
from cdmafs._neighbors.search import search_exactly

_BLOCK_SIZE = 256
_LEAST_LINKS = 4

# The default pipeline compares all pairs while they are few. Beyond that it samples pairs, and
# then rows, so that the cost levels off with no step.
MOST_WHOLE_ROWS, _SOLVED_ROWS = 2048, 4096


class Exact:
    """Every pair of samples counts."""

    name = "exact"

    def __init__(self, workers: Workers, seed: int) -> None:
        self.workers, self.seed = workers, seed

    def precision(self, values: Matrix) -> np.dtype[Any]:
        """Keep the view's own precision."""
        return precision_of(values)

    def search(self, X: Matrix, k: int, workers: Workers) -> tuple[Indices, Floats]:
        """Compare all rows."""
        return search_exactly(X, k, workers)

    def fused_neighbors(self, diffusion: Diffusion, k: int) -> Indices:
        """Rank every entry of P*."""
        return strongest_links(diffusion, k, self.workers)

    def link_points(self, points: Floats, k: int) -> Sparse:
        """Compare all rows."""
        rng = np.random.default_rng(0)
        return link_most_similar(points, k, len(points), rng, self.workers.n_threads)

    def sample(self, n_rows: int) -> tuple[Indices, None]:
        """Take every row, as one block."""
        return np.arange(n_rows), None

    def arrange(self, samples: Indices) -> tuple[None, None]:
        """Leave the samples in order, as one block."""
        return None, None


class Approximate:
    """Each stage is linear in the number of samples."""

    name = "approximate"
    # The blocks grow to hold at least half of this many pairs. With far fewer, the rows that share
    # a rare feature meet too seldom, and chance decides its worth.
    block_pairs = 2**24
    link_pairs = 2**23  # that are compared to find the fused graph's links

    def __init__(self, workers: Workers, n_samples: int, seed: int, *, uses_index: bool) -> None:
        self.workers, self.seed, self._uses_index = workers, seed, uses_index
        self._rng = np.random.default_rng(seed)
        self._places = self._rng.permutation(n_samples)

    def precision(self, values: Matrix) -> np.dtype[Any]:
        """Return float32, whose rounding is far below the approximations' error."""
        return np.dtype(np.float32)

    def search(self, X: Matrix, k: int, workers: Workers) -> tuple[Indices, Floats]:
        """Ask an index, which finds most of them, unless comparing all rows costs less."""
        if not self._uses_index:
            return search_exactly(X, k, workers)
        return search_approximately(X, k, self._rng, workers.n_threads)

    def fused_neighbors(self, diffusion: Diffusion, k: int) -> Indices:
        """Find the strongest k by pruning or, if k is large, a sample of them.

        For that sample, each row links to the same share of its own block that k is of all rows.
        """
        n, n_threads = len(self._places), self.workers.n_threads
        if self.lists_all_links(k):
            strongest, _ = strongest_links_pruned(diffusion, k, n_threads)
            return strongest
        strongest, floors = strongest_links_pruned(diffusion, PRUNED_WIDTH, n_threads)
        order, bounds = self.arrange(np.arange(n))
        blocks, per_block = np.split(order, bounds[1:-1]), round(k / (n - 1) * (bounds[1] - 1))
        estimates = diffuse_within_blocks(diffusion, blocks, self._rng, n_threads)
        linked = np.empty((n, per_block), dtype=np.int32)
        place_of = np.append(self._places, -1)
        for block, entries in zip(blocks, estimates, strict=True):
            # Clustering underestimates strong links, so take the pruned value where it is larger.
            places = place_of[strongest[block]] - place_of[block[0]]
            rows, ranks = np.nonzero((places >= 0) & (places < len(block)))
            np.maximum.at(entries, (rows, places[rows, ranks]), floors[block[rows], ranks])
            np.fill_diagonal(entries, 0)
            nearest, weights = neighbors.highest(entries, per_block, n_threads)
            linked[block] = np.where(weights > 0, block[nearest], -1)
        # Among many small, separate groups, a block seldom holds a sample's few ties.
        return linked if np.count_nonzero(linked >= 0) >= n else strongest

    def link_points(self, points: Floats, k: int) -> Sparse:
        """Compare each row with a random share of the others."""
        n_candidates = max(_BLOCK_SIZE, self.link_pairs // len(points))
        return link_most_similar(points, k, n_candidates, self._rng, self.workers.n_threads)

    def sample(self, n_rows: int) -> tuple[Indices, Indices | None]:
        """Draw rows at random, in blocks that hold about as many pairs as an exact fit may."""
        if n_rows <= MOST_WHOLE_ROWS:
            return np.arange(n_rows), None
        rows = np.random.default_rng(self.seed).permutation(n_rows)[:_SOLVED_ROWS]
        n_blocks = -(-2 * len(rows) ** 2 // MOST_WHOLE_ROWS**2)
        return rows, np.arange(n_blocks + 1) * len(rows) // n_blocks

    def lists_all_links(self, k: int) -> bool:
        """Tell whether k fused neighbours are too few to be sampled."""
        n = len(self._places)
        return k <= PRUNED_WIDTH or k * self._block_size(n) < _LEAST_LINKS * n

    def arrange(self, samples: Indices) -> tuple[Indices, Indices]:
        """Shuffle the samples, the same way each time, into blocks of near-equal size."""
        n = len(samples)
        n_blocks = -(-n // self._block_size(n))
        return np.argsort(self._places[samples]), np.arange(n_blocks + 1) * n // n_blocks

    def _block_size(self, n_samples: int) -> int:
        return max(_BLOCK_SIZE, self.block_pairs // n_samples)
