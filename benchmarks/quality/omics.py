"""The omics score: how well a standard analysis of the selected features finds known classes."""

import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from sklearn.decomposition import PCA
from sklearn.manifold import spectral_embedding
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import StandardScaler, normalize

from benchmarks.support.datasets import data_folder, load
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs.evaluation import kmeans_scores

SINGLE_CELL = [
    "cite_pbmc_inhouse", "cite_bmmc", "multiome_bmmc", "snare_cortex",
    "pairedtag_h3k4me3", "patchseq_m1_phys", "mixology_rnamix", "kang_pbmc",
]  # fmt: skip
BULK = [
    "cptac_brca", "tcga_brca_4omics", "tcga_gbm", "nci60_gene_protein", "liver_toxicity", "gut_ibd",
]  # fmt: skip
GUT = "gut_gastrectomy"  # on which an earlier default did badly
MOST_SAMPLES = 3000


@cache
def load_omics(name: str) -> tuple[list[Matrix], np.ndarray]:
    """Return a set's views as published, and its labels, cut to a seeded sample if it is large."""
    views, labels = load(name, "losses" if name == GUT else "omics")
    rows = _sampled(len(labels))
    return [view[rows] for view in views], labels[rows]


def load_batches(name: str) -> np.ndarray | None:
    """Return the batches of the samples that `load_omics` gives, if the set has any."""
    variables = loadmat(data_folder() / "omics" / f"{name}.mat", variable_names=["batch"])
    if "batch" not in variables:
        return None
    return variables["batch"].ravel()[_sampled(variables["batch"].size)]


def _sampled(n: int) -> Indices:
    return np.sort(np.random.default_rng(0).permutation(n)[:MOST_SAMPLES])


def omics_budgets(views: Sequence[Matrix], d: int) -> list[int]:
    """Keep d features of a view but at most a fifth, and all of a narrow one."""
    widths = (view.shape[1] for view in views)
    return [width if width <= 50 else min(d, width // 5) for width in widths]


def is_counts(view: Matrix) -> bool:
    """Tell a view of whole numbers, none negative."""
    values = view.data if sparse.issparse(view) else view
    return bool(values.min() >= 0 and (values % 1 == 0).all())


def log_values(view: Matrix) -> Matrix:
    """Normalise and log counts, and log other values that span orders of magnitude."""
    X = sparse.csr_array(view, dtype=float)
    if is_counts(X):
        totals = X.sum(axis=1)
        return (sparse.diags_array(np.median(totals) / totals.clip(1)) @ X).log1p()
    return X.log1p() if X.min() >= 0 and X.max() > 200 * np.median(X.data) else X


def components(view: Matrix, columns: Indices) -> Floats:
    """Reduce the kept columns to 20 principal components, of total variance 1."""
    X = log_values(view)
    is_sparse = X.nnz < 0.5 * np.prod(X.shape)
    scaler = StandardScaler(with_std=not (is_counts(view) or is_sparse))
    X = scaler.fit_transform(X[:, columns].toarray())
    X = PCA(min(20, *X.shape), random_state=0).fit_transform(X)
    return X / (np.sqrt(X.var(axis=0).sum()) or 1)


def omics_score(views: Sequence[Matrix], labels: np.ndarray, selected: Sequence[Indices]) -> float:
    """Return the mean, in points, of k-means NMI, spectral NMI and 10-neighbour purity by class."""
    points = normalize(np.hstack(list(map(components, views, selected))))
    _, classes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    graph = kneighbors_graph(points, 10)
    purities = (classes[graph.indices.reshape(-1, 10)] == classes[:, None]).mean(axis=1)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a graph in several parts
        spectral = spectral_embedding(
            (graph + graph.T) / 2, n_components=len(sizes), drop_first=False, random_state=0
        )
    measures = (
        kmeans_scores(points, labels, n_runs=5).nmi,
        kmeans_scores(spectral, labels, n_runs=5).nmi,
        (np.bincount(classes, purities) / sizes)[sizes >= 5].mean(),
    )
    return 100 * float(np.mean(measures))
