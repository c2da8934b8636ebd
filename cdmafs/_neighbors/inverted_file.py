"""Build a Faiss inverted file over dense rows, and search it for those same rows."""

from concurrent.futures import Executor
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from cdmafs._compute.workers import thread_pool
from cdmafs._core.arrays import row_chunks
from cdmafs._core.extras import import_extra
from cdmafs._core.types import Floats, Indices

# Clusters of a fixed size, and a fixed number of them to search, keep the time linear.
_CLUSTER_SIZE = 128
_CLUSTERS_SEARCHED = 16
_QUERIES_PER_CALL = 1024


def require_index() -> Any:
    """Return the faiss module, or say how to install it."""
    return import_extra("faiss", 'algorithm="approximate"')


def query(
    vectors: Floats, count: int, rng: np.random.Generator, n_threads: int
) -> tuple[Indices, Floats]:
    """Find `count` near rows for each, itself included, and their squared distances.

    Our own threads share out the queries, and each runs Faiss serially. Faiss would search given
    clusters on one thread, and its HNSW is repeatable only when one thread builds it.
    """
    faiss = require_index()
    with thread_pool(n_threads, partial(faiss.omp_set_num_threads, 1)) as pool:
        n, width = vectors.shape
        centers = vectors[rng.choice(n, max(1, n // _CLUSTER_SIZE), replace=False)]
        finder = faiss.IndexHNSWFlat(width, 16)
        finder.hnsw.efSearch = 2 * _CLUSTERS_SEARCHED
        pool.submit(finder.add, centers).result()
        find_clusters = partial(finder.assign, k=min(_CLUSTERS_SEARCHED, len(centers)))
        batches = [vectors[rows] for rows in row_chunks(vectors, _QUERIES_PER_CALL * width)]
        clusters = np.vstack(list(pool.map(find_clusters, batches)))

        index = faiss.IndexIVFFlat(finder, width, len(centers))
        # Clusters grow less equal as there are more of them, so the rows compared have a limit too.
        index.max_codes = max(_CLUSTERS_SEARCHED * _CLUSTER_SIZE, 4 * count)
        add = import_module("faiss.contrib.ivf_tools").add_preassigned
        pool.submit(add, index, vectors, clusters[:, 0].copy()).result()
        return _search_clusters(index, vectors, clusters, count, pool)


def _search_clusters(
    index: Any, vectors: Floats, clusters: Indices, count: int, pool: Executor
) -> tuple[Indices, Floats]:
    """Search each row's clusters in turn, until it has met `index.max_codes` rows.

    Rows that search the same cluster are sent together. The cluster then stays in cache, and a row
    costs the same however large the index is.
    """
    best = pool.submit(require_index().ResultHeap, len(vectors), count).result()

    def search(cluster_of: Indices, rows: Indices) -> None:
        gaps = np.zeros((len(rows), 1), np.float32)  # unread, but Faiss 1.9 insists on them
        found = index.search_preassigned(vectors[rows], count, cluster_of[rows, None], gaps)
        best.add_result_subset(rows, *found)

    sizes = np.bincount(clusters[:, 0], minlength=index.nlist)
    met = np.zeros(len(vectors), np.int64)
    for cluster_of in clusters.T:
        active = np.flatnonzero((cluster_of >= 0) & (met < index.max_codes))
        met[active] += sizes[cluster_of[active]]
        active = active[np.argsort(cluster_of[active])]
        batches = [active[rows] for rows in row_chunks(active[:, None], _QUERIES_PER_CALL)]
        list(pool.map(partial(search, cluster_of), batches))
    pool.submit(best.finalize).result()
    return best.I, best.D
