"""The forms in which other tools store counts. Each takes a dense matrix of them."""

import numpy as np
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph

from tests.studies import log_normalize, per_total, z_scores


def pearson_residuals(counts, dispersion=100):
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    residuals = (counts - expected) / np.sqrt(expected + expected**2 / dispersion).clip(1e-12)
    return residuals.clip(-np.sqrt(len(counts)), np.sqrt(len(counts)))


def imputed(counts):
    """Replace each sample's logarithms by the mean of its five neighbours'."""
    logs = log_normalize(counts)
    return kneighbors_graph(PCA(8, random_state=0).fit_transform(logs), 5) @ logs / 5


EXACT_FORMS = {
    "counts": np.asarray,
    "CPM": lambda counts: per_total(counts, 1e6),
    "log1p at 10,000": log_normalize,
    "log2(CPM + 1)": lambda counts: np.log2(per_total(counts, 1e6) + 1),
    "log1p": np.log1p,
}
LOSSY_FORMS = {
    "scaled": lambda counts: np.minimum(z_scores(log_normalize(counts)), 10),
    "Pearson residuals": pearson_residuals,
}
