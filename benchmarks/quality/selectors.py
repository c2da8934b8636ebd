"""The selectors that are compared: the default, its ablations, the release, and simple rivals."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from benchmarks.quality.omics import is_counts, log_values
from benchmarks.support.calls import select
from benchmarks.support.release import call_release
from cdmafs._core.arrays import largest
from cdmafs._core.types import Floats, Indices, Matrix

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


def _set(name: str, value: Any) -> Callable[[], AbstractContextManager[Any]]:
    return partial(mock.patch, f"cdmafs.{name}", value)


def _alter(name: str, change: Callable[[Any], Any]) -> Callable[[], AbstractContextManager[Any]]:
    """Pass a function's result through `change`."""
    module, _, attribute = name.rpartition(".")
    function = getattr(importlib.import_module(f"cdmafs.{module}"), attribute)
    return _set(name, lambda *args: change(function(*args)))


def _ablated(patch: Callable[[], AbstractContextManager[Any]], *arguments: Any) -> Selections:
    with patch(), warnings.catch_warnings(action="ignore"):
        return default(*arguments)


_PATCHES = {
    "logarithms and depth": _alter("_prepare.adaptive.profile", partial(replace, amounts=0.0)),
    "division by depth": _alter("_prepare.adaptive.depth_shares", np.zeros_like),
    "rarity weights": _alter("_prepare.adaptive._rarity", np.ones_like),
    "clipping": _set("_prepare.clipping._CLIP", 1e9),
    "restoring zeros": _set("_prepare.adaptive.restore_zeros", lambda values, _: values),
    "telling shifted zeros from outliers": _set(
        "_prepare.clipping._discount_shifted_zeros", lambda filled, *_: filled
    ),
    "removing the mean row": _alter("_prepare.scaling.adapt", partial(replace, depth_removal=0.0)),
    "copies counting once in the graph": _set("_prepare.copies._LEAST_CORRELATION", 0.0),
    "the noise edge's cut": _set("_prepare.components._LEAST_COMPONENTS", 50),
    "the least number of components": _set("_prepare.components._LEAST_COMPONENTS", 1),
    "the wider neighbour search": _set("_neighbors.transitions._WIDEST_SEARCH", 0),
    "view weights": _alter("_fuse.fusion.weigh_views", np.ones_like),
    "a view's own structure": _alter("_fuse.targets._own_factors", np.zeros_like),
    "dropping components that a view lacks": _set("_select.screening._LEAST_KEPT", 1.0),
    "the credit for variance": _set("_prepare.adaptive._VARIANCE_CREDIT", 0.0),
    "the bar on closeness": _set("_select.screening._LEAST_CLOSENESS", 1e-9),
    "copies waiting in the selection": _set("_select.forward._COPY_CORRELATION", 2.0),
    "the screen of squares": _alter("_select.screened.curved_closeness", np.zeros_like),
    "the RBF relaxation": _set("_select.screened._LEAST_GAIN", 1e9),
    "the margin that the relaxation must win by": _set("_select.screened._LEAST_GAIN", 1.0),
}
ABLATIONS: dict[str, Selector] = {
    **{rule: partial(_ablated, patch) for rule, patch in _PATCHES.items()},
    "cross diffusion": partial(default, n_diffusion_steps=0),
}
