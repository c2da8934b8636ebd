"""Link each sample to the share of all samples that is most like it."""

import numpy as np

from cdmafs._compute.threads import map_threads
from cdmafs._core.arrays import row_chunks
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
    is_sampled = n_candidates < n
    order = rng.permutation(n) if is_sampled else np.arange(n)
    places = np.argsort(order)
    # The window of candidates wraps around, so that every row is in it equally often.
    order = np.append(order, order[: n_candidates * is_sampled])
    shuffled = points[order]

    def link(task: tuple[slice, int]) -> Indices:
        rows, offset = task
        candidates = order[offset : offset + n_candidates]
        products = points[rows] @ shuffled[offset : offset + n_candidates].T
        own = (places[rows] - offset) % n
        products[own < n_candidates, own[own < n_candidates]] = 0
        best = np.argpartition(products, -count, axis=1)[:, -count:]
        is_alike = np.take_along_axis(products, best, axis=1) > 0
        return np.sort(np.where(is_alike, candidates[best], -1).astype(np.int32), axis=1)

    chunks = row_chunks(points, max(1, _PAIRS_PER_TASK // n_candidates) * points.shape[1])
    offsets = np.arange(len(chunks)) * n // len(chunks) * is_sampled
    tasks = list(zip(chunks, rng.permutation(offsets), strict=True))
    linked = np.concatenate(list(map_threads(link, tasks, n_threads)))
    return link_either_way(directed_graph(linked, points.dtype))
