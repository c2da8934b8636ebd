"""Put samples that belong together side by side, and average them down to an image's width."""

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy
from sklearn.metrics import pairwise_distances_argmin

from cdmafs._core.types import Indices, Sparse
from cdmafs._fuse.embedding import embed
from cdmafs._system.pools import safe_after_fork

_EMBEDDING_WIDTH = 16
_TREE_LEAVES = 2000


@safe_after_fork()
def tree_places(graph: Sparse) -> Indices:
    """Place each sample by its nearest leaf in a cluster tree of some of the samples."""
    rng, n = np.random.default_rng(0), graph.shape[0]
    coordinates = embed(abs(graph), rng.standard_normal((n, _EMBEDDING_WIDTH)), n_threads=1)
    leaves = coordinates[rng.permutation(n)[:_TREE_LEAVES]]
    leaves = leaves[hierarchy.leaves_list(hierarchy.ward(leaves))]
    return pairwise_distances_argmin(coordinates, leaves)


def pooling(order: Indices, most_pixels: int) -> Sparse:
    """Return the matrix that averages runs of samples, taken in this order, into pixels."""
    pixels = np.arange(len(order)) * min(len(order), most_pixels) // len(order)
    return sparse.csr_array((1 / np.bincount(pixels)[pixels], (pixels, order)))
