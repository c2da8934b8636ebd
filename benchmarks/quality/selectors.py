"""The selectors that are compared: the default, its ablations, and simple rivals."""

import importlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from benchmarks.quality.omics import is_counts, log_values
from cdmafs import CDMAFS
from cdmafs._core.arrays import largest
from cdmafs._core.types import Floats, Indices, Matrix

# For each row of budgets, each view's columns.
Selections = list[list[Indices]]
Selector = Callable[[Sequence[Matrix], Sequence[Sequence[int]]], Selections]


def default(
    views: Sequence[Matrix], budgets: Sequence[Sequence[int]], **settings: Any
) -> Selections:
    """Select with the default, or with these settings changed."""
    return [fit.selected_ for fit in CDMAFS(**settings).fit_budgets(views, budgets)]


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
    "all features": all_features,
    "random": partial(by_merit, luck),
    "highly variable genes": partial(by_merit, variability),
}

ABLATIONS: dict[str, Selector] = {
    "telling kinds apart": partial(default, scaling="measurements"),
    "view weights": partial(default, view_weights=1),
    "cross diffusion": partial(default, n_diffusion_steps=0),
}
