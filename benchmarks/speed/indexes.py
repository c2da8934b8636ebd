"""Compare approximate neighbour indexes: recall, time, repeatability and sparse input.

It measures those of hnswlib, nmslib, pynndescent and usearch that are installed, beside our use of
Faiss and our exact search.
"""

import importlib.util
from collections.abc import Iterator
from functools import partial

import numpy as np
from cdmafs._neighbors.approximate import search_approximately
from scipy import sparse

from benchmarks.quality.score import load_prepared
from benchmarks.speed.inputs import N_GROUPS, dense_view, sparse_view
from benchmarks.support.cache import Cache
from benchmarks.support.isolated import in_fresh_process, timed
from benchmarks.support.report import parse_options, print_table
from cdmafs._compute.workers import Workers
from cdmafs._core.types import Indices, Matrix
from cdmafs._neighbors import nearest_neighbors
from cdmafs._prepare.scaling import scale
from cdmafs._system.pools import count_threads

K = 5
DENSE_LIBRARIES = ["cdmafs", "faiss", "pynndescent", "hnswlib", "usearch.index"]
SPARSE_LIBRARIES = ["cdmafs", "faiss", "pynndescent", "nmslib"]


def search(library: str, X: Matrix) -> Indices:
    """Return about K + 1 near rows for each row, with the library's default effort."""
    module, n_threads = importlib.import_module(library), count_threads()
    if library == "cdmafs":
        return nearest_neighbors(X, K, Workers())[0]
    if library == "faiss":
        return search_approximately(X, K, np.random.default_rng(0), n_threads)[0]
    X = sparse.csr_matrix(X) if sparse.issparse(X) else X
    if library == "nmslib":
        index = module.init("negdotprod_sparse_fast", data_type=module.DataType.SPARSE_VECTOR)
        index.addDataPointBatch(X)
        index.createIndex({"indexThreadQty": n_threads})
        found = index.knnQueryBatch(X, K + 1, num_threads=n_threads)
        return np.array([np.resize(rows, K + 1) for rows, _ in found])
    if library == "pynndescent":
        return module.NNDescent(X, n_neighbors=15, random_state=0).neighbor_graph[0][:, : K + 1]
    if library == "hnswlib":
        index = module.Index("l2", X.shape[1])
        index.init_index(len(X), random_seed=0)
        index.add_items(X, num_threads=n_threads)
        return index.knn_query(X, K + 1, num_threads=n_threads)[0]
    index = module.Index(ndim=X.shape[1], metric="l2sq", dtype="f32")
    index.add(np.arange(len(X)), X, threads=n_threads)
    return index.search(X, K + 1, threads=n_threads).keys


def measure(library: str, X: Matrix, exact: Indices) -> list[str]:
    """Search twice, in a process in which our own OpenMP runtime has already run."""
    nearest_neighbors(X[:2000], K, Workers())
    (first, cold), (second, warm) = timed(search, library, X), timed(search, library, X)
    recall = (exact[:, :, None] == first[:, None].astype(int)).any(axis=2)[exact >= 0].mean()
    return [f"{recall:.2f}", f"{cold:.1f} / {warm:.1f}", "yes" if (first == second).all() else "no"]


def rows(cache: Cache, n: int | None) -> Iterator[list[str]]:
    """Yield a row for each kind of data and each library that takes it."""
    rng = np.random.default_rng(0)
    data = {
        "hdigit": load_prepared("hdigit")[0][1][:n],
        "planted": dense_view(rng.integers(N_GROUPS, size=n or 30_000), rng),
        "blogcatalog, sparse": load_prepared("blogcatalog_network")[0][0][:n],
        "planted, sparse": sparse_view(rng.integers(N_GROUPS, size=n or 20_000), rng),
    }
    for name, view in data.items():
        X = scale(view, "tfidf" if name == "planted, sparse" else "unit", np.float32)
        exact, _ = nearest_neighbors(X, K, Workers())
        for library in SPARSE_LIBRARIES if sparse.issparse(X) else DENSE_LIBRARIES:
            if importlib.util.find_spec(library.partition(".")[0]):
                compute = partial(in_fresh_process, measure, library, X, exact)
                yield [name, library, *cache.get(f"{name},{library}", compute)]


def main() -> None:
    """Print the table."""
    header = ["Data", "Index", "Recall of 5", "Seconds, first / second call", "Repeatable"]
    quick = parse_options(__doc__).quick
    cache = Cache("indexes", quick=quick)
    print_table("Neighbour indexes", header, rows(cache, 500 if quick else None))


if __name__ == "__main__":
    main()
