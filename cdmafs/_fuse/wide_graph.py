"""Link each sample to the share of all samples that is most like it."""

import numpy as np

from cdmafs._compute.threads import map_threads
from cdmafs._core.graphs import directed_graph, link_either_way
from cdmafs._core.types import Floats, Indices, Sparse

_PAIRS_PER_TASK = 2**18


def link_most_similar(
    points: Floats, k: int, n_candidates: int, rng: np.random.Generator, n_threads: int
) -> Sparse:
    """Link each row to the k with the largest positive dot products, either way.

    With fewer candidates than rows, a row is compared with that many random others, and links to
    the same share of those. That is a random sample of the full graph's edges.
    """
    n = len(points)
    n_candidates = min(n, n_candidates)
    count = max(1, round(k * n_candidates / n))
    step = max(1, _PAIRS_PER_TASK // n_candidates)
    order = np.arange(n) if n_candidates == n else rng.permutation(n)
    shuffled = points[order]

    def link(task: tuple[int, int]) -> Indices:
        first, offset = task
        rows = np.arange(first, min(first + step, n))
        candidates = order[offset : offset + n_candidates]
        products = points[rows] @ shuffled[offset : offset + n_candidates].T
        products[rows[:, None] == candidates] = 0
        best = np.argpartition(products, -count, axis=1)[:, -count:]
        is_alike = np.take_along_axis(products, best, axis=1) > 0
        return np.where(is_alike, candidates[best], -1).astype(np.int32)

    firsts = range(0, n, step)
    tasks = list(zip(firsts, rng.integers(n - n_candidates + 1, size=len(firsts)), strict=True))
    linked = np.concatenate(list(map_threads(link, tasks, n_threads)))
    return link_either_way(directed_graph(linked, points.dtype))
