"""Other ways to design a panel. Each is a `Designer`, and only the last two read the types."""

import importlib
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph
from sklearn.utils.sparsefuncs import mean_variance_axis

from benchmarks.quality.omics import is_counts
from benchmarks.quality.panel_score import log_normalize
from cdmafs._core.arrays import largest
from cdmafs._core.types import Floats, Indices, Matrix, Sparse

# The slower methods choose among this many highly variable genes.
_N_CANDIDATES = 2000


def variance(views: list[Matrix], _: Indices, sizes: Sequence[int]) -> list[Indices]:
    """Take the genes whose log-normalised counts vary most."""
    _, variances = mean_variance_axis(log_normalize(views[0]), axis=0)
    return [largest(variances, size) for size in sizes]


def variable_genes(views: list[Matrix], _: Indices, sizes: Sequence[int]) -> list[Indices]:
    """Take scanpy's highly variable genes, in its default flavour."""
    dispersions = _dispersions(views[0])
    return [largest(dispersions, size) for size in sizes]


def hotspot(views: list[Matrix], _: Indices, sizes: Sequence[int]) -> list[Indices]:
    """Take the genes that Hotspot finds most autocorrelated among 30 principal components."""
    genes = views[0]
    detected = np.flatnonzero((genes > 0).sum(axis=0) >= 3)
    data = _anndata(genes[:, detected].tocsc())
    data.obs["total"] = genes.sum(axis=1).clip(1)
    data.obsm["pca"] = PCA(30, random_state=0).fit_transform(variable_candidates(genes)[1])
    model = importlib.import_module("hotspot").Hotspot(
        data,
        model="danb" if is_counts(genes) else "normal",
        latent_obsm_key="pca",
        umi_counts_obs_key="total",
    )
    model.create_knn_graph(weighted_graph=False, n_neighbors=30)
    ranked = model.compute_autocorrelations().sort_values("Z", ascending=False).index.astype(int)
    return [detected[ranked[:size]] for size in sizes]


def gene_basis(views: list[Matrix], _: Indices, sizes: Sequence[int]) -> list[Indices]:
    """Add the gene that the panel's neighbours predict worst, against those of all genes.

    This is geneBasis (Missarova et al., 2021), rewritten from its description.
    """
    candidates, X = variable_candidates(views[0])

    def errors(predicted: Floats) -> Floats:
        gaps = np.abs(X - predicted)
        return np.cbrt(np.einsum("ij,ij,ij->j", gaps, gaps, gaps))

    def by_neighbors(points: Floats) -> Floats:
        return (kneighbors_graph(points, 5) / 5).astype(np.float32) @ X

    attainable = errors(by_neighbors(PCA(50, random_state=0).fit_transform(X)))
    panel: list[int] = []
    while len(panel) < max(sizes):
        excess = errors(by_neighbors(X[:, panel]) if panel else X.mean(axis=0)) - attainable
        excess[panel] = -np.inf
        panel.append(int(excess.argmax()))
    return [candidates[panel[:size]] for size in sizes]


def t_test_markers(views: list[Matrix], types: Indices, sizes: Sequence[int]) -> list[Indices]:
    """Let the types take turns to add their best remaining marker, by Welch's t-test."""
    X, rankings = log_normalize(views[0]), []
    for kind in np.flatnonzero(np.bincount(types) > 1):
        groups = X[types == kind], X[types != kind]
        means, variances = zip(*(mean_variance_axis(g, axis=0) for g in groups), strict=True)
        noise = sum(v / (g.shape[0] - 1) for v, g in zip(variances, groups, strict=True))
        rankings.append(largest((means[0] - means[1]) / np.sqrt(noise + 1e-12), max(sizes)))
    panel = np.array(list(dict.fromkeys(np.transpose(rankings).ravel())))
    return [panel[:size] for size in sizes]


def spapros(views: list[Matrix], types: Indices, sizes: Sequence[int]) -> list[Indices]:
    """Run Spapros at its defaults, once for each size."""
    candidates, X = variable_candidates(views[0])
    panels = []
    for size in sizes:
        data = _anndata(sparse.csr_array(X))
        data.obs["type"], data.var["highly_variable"] = [f"type{kind}" for kind in types], True
        data.obs["type"] = data.obs["type"].astype("category")
        with redirect_stdout(sys.stderr):
            selector = importlib.import_module("spapros").se.ProbesetSelector(
                data, "type", n=size, verbosity=0, save_dir=None
            )
            selector.select_probeset()
        panels.append(candidates[selector.probeset.query("selection").index.astype(int)])
    return panels


def _anndata(X: Matrix) -> Any:
    matrix = sparse.csc_matrix(X) if X.format == "csc" else sparse.csr_matrix(X)
    return importlib.import_module("anndata").AnnData(matrix)


def _dispersions(genes: Sparse) -> Floats:
    scanpy = importlib.import_module("scanpy")
    table = scanpy.pp.highly_variable_genes(_anndata(log_normalize(genes)), inplace=False)
    return table["dispersions_norm"].fillna(-np.inf).to_numpy()


def variable_candidates(genes: Sparse) -> tuple[Indices, Floats]:
    """Return the highly variable genes, and their log-normalised values."""
    columns = np.sort(largest(_dispersions(genes), _N_CANDIDATES))
    return columns, log_normalize(genes)[:, columns].astype(np.float32).toarray()
