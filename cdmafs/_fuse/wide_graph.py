"""Link each sample to the share of all samples that is most like it."""

import numpy as np

from cdmafs._core.graphs import directed_graph, link_either_way
from cdmafs._core.types import Floats, Sparse
from cdmafs._kernels.neighbors import most_similar

_PAIRS_PER_TASK, _LEAST_ROWS = 2**17, 16


def link_most_similar(
    points: Floats, k: int, n_candidates: int, rng: np.random.Generator, n_threads: int
) -> Sparse:
    """Link each row, of unit length, to the k with the largest positive cosines, either way.

    With fewer candidates than rows, a row is compared with that many random others, and links to
    the same share of those. That is a random sample of the full graph's edges.
    """
    n = len(points)
    n_candidates = min(n, n_candidates)
    count = max(1, round(k * n_candidates / n))
    is_sampled = n_candidates < n
    order = rng.permutation(n) if is_sampled else np.arange(n)
    bounds = np.append(np.arange(0, n, max(_LEAST_ROWS, _PAIRS_PER_TASK // n_candidates)), n)
    # The windows of candidates are evenly spread, so that every row is in one equally often.
    offsets = rng.permutation(len(bounds) - 1) * n // (len(bounds) - 1) * is_sampled
    linked = most_similar(points, bounds, (order, offsets, n_candidates), count, n_threads)
    linked.sort(axis=1)  # which is faster than SciPy's sort
    return link_either_way(directed_graph(linked, points.dtype))
