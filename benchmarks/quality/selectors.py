"""The selectors that are compared: the default, its ablations, the release, and simple rivals."""

import importlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from benchmarks.quality.omics import is_counts, log_values
from benchmarks.support.calls import select
from benchmarks.support.planned import select_with
from benchmarks.support.release import call_release
from cdmafs._core.arrays import largest
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._fuse.fusion import CrossDiffusion
from cdmafs._neighbors import Neighbors
from cdmafs._prepare.pca import PCA
from cdmafs._prepare.recipes import Recipe
from cdmafs._select.screened import ScreenedSolver
from cdmafs._select.screening import Screening

# For each row of budgets, each view's columns.
Selections = list[list[Indices]]
Selector = Callable[[Sequence[Matrix], Sequence[Sequence[int]]], Selections]


def default(
    views: Sequence[Matrix], budgets: Sequence[Sequence[int]], **settings: Any
) -> Selections:
    """Select with this version."""
    return select(views, budgets, settings)


def release(views: Sequence[Matrix], budgets: Sequence[Sequence[int]]) -> Selections:
    """Select with the release's default."""
    return call_release(select, views, budgets, {})


def all_features(views: Sequence[Matrix], budgets: Sequence[Sequence[int]]) -> Selections:
    """Keep everything."""
    return [[np.arange(view.shape[1]) for view in views] for _ in budgets]


def by_merit(
    merit: Callable[[Matrix], Floats], views: Sequence[Matrix], budgets: Sequence[Sequence[int]]
) -> Selections:
    """Keep the columns of highest merit."""
    merits = list(map(merit, views))
    return [[np.sort(largest(*pair)) for pair in zip(merits, row, strict=True)] for row in budgets]


def luck(view: Matrix) -> Floats:
    """Give each column a random merit."""
    return np.random.default_rng(0).random(view.shape[1])


def variability(view: Matrix) -> Floats:
    """Return scanpy's seurat_v3 variance for counts, and otherwise the variance."""
    if not is_counts(view) or view.shape[1] <= 50:
        return StandardScaler(with_mean=False).fit(log_values(view)).var_
    scanpy = importlib.import_module("scanpy")
    data = scanpy.AnnData(sparse.csr_matrix(view, dtype=np.float32))
    try:
        table = scanpy.pp.highly_variable_genes(
            data, flavor="seurat_v3", n_top_genes=2, inplace=False
        )
    except ValueError:  # its local regression is singular where many columns share a mean
        options = {"flavor": "seurat_v3", "n_top_genes": 2, "span": 1, "inplace": False}
        table = scanpy.pp.highly_variable_genes(data, **options)
    return table["variances_norm"].to_numpy()


RIVALS: dict[str, Selector] = {
    "default": default,
    "release": release,
    "all features": all_features,
    "random": partial(by_merit, luck),
    "highly variable genes": partial(by_merit, variability),
}


def _with(kind: type, **changes: Any) -> Selector:
    return partial(select_with, kind, changes)


ABLATIONS: dict[str, Selector] = {
    "telling kinds apart": partial(default, scaling="measurements"),
    "rarity weights": _with(Recipe, weighs_by_rarity=False),
    "clipping": _with(Recipe, limit=1e9),
    "half-whitening the components": _with(Neighbors, whitening=0),
    "removing the mean row": _with(Recipe, removes_mean_row=False),
    "copies counting once in the graph": _with(PCA, merges_duplicates=False),
    "the noise edge's cut": _with(PCA, least_components=50),
    "the least number of components": _with(PCA, least_components=1),
    "the wider neighbour search": _with(Neighbors, most_k=0),
    "view weights": partial(default, view_weights=1),
    "the views' components in the target": _with(CrossDiffusion, graph_share=1.0),
    "normalising the graph's degrees": _with(CrossDiffusion, normalizes_degrees=False),
    "dropping components that a view lacks": _with(Screening, least_kept=1.0),
    "the credit for variance": _with(Recipe, variance_credit=0.0),
    "the bar on the explained share": _with(Screening, least_share=1e-9),
    "each component's markers": _with(Screening, n_markers=0),
    "skipping copies in the selection": _with(Screening, skips_copies=False),
    "the screen of squares": _with(ScreenedSolver, screens_squares=False),
    "the RBF relaxation": _with(ScreenedSolver, least_gain=1e9),
    "the margin that the relaxation must win by": _with(ScreenedSolver, least_gain=1.0),
    "cross diffusion": partial(default, n_diffusion_steps=0),
}
