"""Cut the pairs of samples into tiles, tiles into tasks, and tasks into shards.

A tile is what a thread holds in cache, a task what it sums alone, and a shard the least that a
cluster's worker takes. The cuts follow from the data alone, which fixes the order of every sum.
"""

from dataclasses import dataclass

import numpy as np

from cdmafs._compute.packing import Packed
from cdmafs._core.types import Indices
from cdmafs._kernels.pairs import BYTES_PER_STRIP_COLUMN

MAX_TASKS = 256
_MAX_SHARDS = 32

# All empirical. Costs are in nanoseconds of one core, and only their rough size matters.
_DENSE_HEIGHT, _DENSE_WIDTH = 128, 1024
_MIXED_HEIGHT = 32
_SPARSE_HEIGHT = 8
_STRIP_HEIGHT = 1024
_PAIR_COST, _DENSE_COST, _SPARSE_COST, _ENTRY_COST = 2.5, 0.1, 1.3, 25.0
_MIN_TASK_COST = 100_000
_MIN_COST_PER_OUTPUT = 30


@dataclass(frozen=True)
class Tiling:
    """Tiles as rows of (top, bottom, left, right), and tasks as rows of (first, stop) tile."""

    tiles: Indices
    tasks: Indices
    height: int
    width: int

    @property
    def shards(self) -> Indices:
        """The first task of each shard, and the end."""
        n_shards = min(len(self.tasks), _MAX_SHARDS)
        return np.arange(n_shards + 1, dtype=np.int64) * len(self.tasks) // n_shards


def tile_pairs(packed: Packed) -> Tiling:
    """Cover the pairs j < i."""
    n_samples, n_dense = packed.dense.shape
    if packed.uses_strips:
        tiles = _strips(n_samples, BYTES_PER_STRIP_COLUMN // packed.dtype.itemsize)
    elif packed.by_row.nnz == 0:
        tiles = _triangle(n_samples, _DENSE_HEIGHT, _DENSE_WIDTH)
    else:
        # A sparse column is scattered in one go, so its tiles reach across all earlier samples.
        tiles = _triangle(n_samples, _MIXED_HEIGHT if n_dense else _SPARSE_HEIGHT, n_samples)
    heights, widths = tiles[:, 1] - tiles[:, 0], tiles[:, 3] - tiles[:, 2]
    areas = heights * widths.astype(float)
    steps_per_pair = (packed.run_stops - packed.run_starts).sum() / areas.sum()
    costs = areas * (_PAIR_COST + _DENSE_COST * n_dense + _SPARSE_COST * steps_per_pair)
    costs += _ENTRY_COST * np.diff(packed.by_row.indptr[tiles[:, :2]]).ravel()
    # Tasks have equal costs, and each is worth waking a thread and summing for.
    spent, n_outputs = np.cumsum(costs), len(packed.order) + n_samples
    affordable = spent[-1] / max(_MIN_TASK_COST, _MIN_COST_PER_OUTPUT * n_outputs)
    n_tasks = min(MAX_TASKS, 2 ** int(np.log2(max(affordable, 1))))
    cuts = np.searchsorted(spent - costs / 2, np.arange(1, n_tasks) * spent[-1] / n_tasks)
    bounds = np.unique([0, *cuts, len(costs)]).astype(np.int64)
    tasks = np.column_stack([bounds[:-1], bounds[1:]])
    return Tiling(tiles.astype(np.int64), tasks, int(heights.max()), int(widths.max()))


def _triangle(n_samples: int, height: int, width: int) -> Indices:
    bottoms = np.minimum(np.arange(height, n_samples + height, height), n_samples)
    counts = -(-bottoms // width)
    strip = np.repeat(np.arange(len(bottoms)), counts)
    place = np.arange(len(strip)) - np.repeat(np.cumsum(counts) - counts, counts)
    bottom, count = bottoms[strip], counts[strip]
    left, right = place * bottom // count, (place + 1) * bottom // count
    return np.column_stack([strip * height, bottom, left, right])


def _strips(n_samples: int, width: int) -> Indices:
    lefts = np.arange(0, n_samples, width)
    tops = [np.arange(left, n_samples, _STRIP_HEIGHT) for left in lefts]
    top, left = np.concatenate(tops), np.repeat(lefts, list(map(len, tops)))
    return np.column_stack([top, top + _STRIP_HEIGHT, left, left + width]).clip(max=n_samples)
