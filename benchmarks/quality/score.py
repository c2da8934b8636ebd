"""The quality score: how well a selection keeps a data set's known classes apart."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler, normalize

from benchmarks.support.datasets import load
from cdmafs._core.types import Indices, Matrix
from cdmafs.evaluation import clustering_scores, kmeans_scores

# By name: the file, the views taken from it, and the size of a seeded sample of its rows.
SCORED = {
    "bbcsport": ("bbcsport_tfidf", None, None),
    "3sources": ("3sources", None, None),
    "newsgroups": ("newsgroups", None, None),
    "reuters": ("reuters1200", [0, 2], None),
    "cnn": ("cnn", None, None),
    "msrc": ("msrc", None, None),
    "handwritten": ("handwritten", None, None),
    "orl": ("orl", None, None),
    "breast": ("breast_tcga", None, None),
}
HELD_OUT = {
    "blogcatalog": ("blogcatalog_network", None, 2000),
    "hdigit-sample": ("hdigit", None, 2000),
    "reuters-other": ("reuters1200", [1, 3, 4], None),
}
FACES = "sk_warppie10p"  # on which an earlier default did badly


@cache
def load_prepared(name: str) -> tuple[list[Matrix], np.ndarray]:
    """Return a scored or held-out set, or a whole file, as every selector gets it."""
    file, chosen, size = (SCORED | HELD_OUT).get(name, (name, None, None))
    views, labels = load(file, "losses") if name == FACES else load(file)
    rows = np.sort(np.random.default_rng(0).permutation(len(labels))[:size])
    return [prepare(views[view][rows]) for view in chosen or range(len(views))], labels[rows]


def prepare(view: Matrix) -> Matrix:
    """Weigh sparse counts by tf-idf, take z-scores of a dense view, and make rows unit length."""
    view = sparse.csr_array(view, dtype=float)
    n, width = view.shape
    if view.nnz >= 0.15 * n * width:
        return normalize(StandardScaler().fit_transform(view.toarray()))
    if (view.data % 1 == 0).all():
        view.data = view.data * np.log(n / np.bincount(view.indices)[view.indices])
    return normalize(view)


def budgets_of(views: Sequence[Matrix], divisor: int = 1) -> list[int]:
    """Return the number of features that each view keeps."""
    return [max(2, min(200, view.shape[1] // 5) // divisor) for view in views]


def score(views: Sequence[Matrix], labels: np.ndarray, selected: Sequence[Indices]) -> float:
    """Return the mean, in points, of spectral NMI, k-means NMI and 10-neighbour purity."""
    kept = [view[:, columns] for view, columns in zip(views, selected, strict=True)]
    joined = normalize(np.hstack([v.toarray() if sparse.issparse(v) else v for v in kept]))
    neighbors = NearestNeighbors(n_neighbors=10).fit(joined).kneighbors(return_distance=False)
    measures = (
        clustering_scores(kept, labels, n_runs=10).nmi,
        kmeans_scores(joined, labels, n_runs=10).nmi,
        (labels[neighbors] == labels[:, None]).mean(),
    )
    return 100 * float(np.mean(measures))
