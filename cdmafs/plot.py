"""Plots of a fitted selector. They need the ``plot`` extra, and each returns its Axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy
from sklearn.metrics import pairwise_distances_argmin
from sklearn.utils.validation import check_is_fitted

from cdmafs._base import MultiViewSelector
from cdmafs._core.extras import import_extra
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._fuse.embedding import embed
from cdmafs._input.keywords import check_count
from cdmafs._selector import CDMAFS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["alignment_curve", "convergence", "graphs", "top_features"]

_EMBEDDING_WIDTH = 16
_GRAPH_PIXELS = 150
_TREE_LEAVES = 2000


def top_features(
    selector: MultiViewSelector, view: Any = 0, *, n_features: int = 20, ax: "Axes | None" = None
) -> "Axes":
    """Draw the scores of one view's best features, by name.

    Parameters
    ----------
    selector : fitted CDMAFS or baseline
    view : name or position, default=0
    n_features : int, default=20
        How many to show. Those that were not selected are grey.
    ax : Axes, optional

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> selector = CDMAFS(4).fit({"wine": load_wine(as_frame=True).data})
    >>> plot.top_features(selector, "wine").get_title()
    'wine'
    """
    check_is_fitted(selector)
    names = selector.view_names_
    if view not in names and view not in range(len(names)):
        raise ValueError(f"view must be one of {names} or a position among them, not {view!r}.")
    number = names.index(view) if view in names else view
    best = np.argsort(selector.ranking_[number])[: check_count("n_features", n_features)]
    places = np.arange(len(best))
    colors = np.where(places < len(selector.selected_[number]), "C0", "0.7")
    ax = ax or _new_axes(size=(5, 1.2 + 0.22 * len(best)))[0]
    ax.scatter(selector.scores_[number][best], places, c=colors, zorder=2)
    ax.set_yticks(places, selector.feature_names_[number][best], parse_math=False)
    ax.set(xlabel="Score", ylim=(len(best) - 0.3, -0.7), title=_title(names[number]))
    ax.grid(axis="y", color="0.92")
    return ax


def alignment_curve(selectors: Sequence[CDMAFS], *, ax: "Axes | None" = None) -> "Axes":
    """Draw each view's alignment against the number of features kept.

    Parameters
    ----------
    selectors : list of fitted CDMAFS
        As `CDMAFS.fit_budgets` returns them.
    ax : Axes, optional

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> selectors = CDMAFS().fit_budgets(load_wine().data, [2, 4, 8])
    >>> plot.alignment_curve(selectors).lines[0].get_xdata().tolist()
    [2, 4, 8]
    """
    if not isinstance(selectors, Sequence) or not selectors:
        raise ValueError("selectors must be a list of fitted selectors, as fit_budgets returns.")
    for selector in selectors:
        _check_cdmafs(selector)
    ax = ax or _new_axes()[0]
    for view, name in enumerate(selectors[0].view_names_):
        points = sorted((len(s.selected_[view]), s.alignment_[view]) for s in selectors)
        ax.plot(*zip(*points, strict=True), marker="o", label=_title(name))
    return _finish_lines(ax, "Features kept", "Alignment")


def convergence(selector: CDMAFS, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each view's relaxed objective against the optimiser's iterations.

    Parameters
    ----------
    selector : fitted CDMAFS
    ax : Axes, optional

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> plot.convergence(CDMAFS(4).fit(load_wine().data)).get_xlabel()
    'Iteration'
    """
    _check_cdmafs(selector)
    ax = ax or _new_axes()[0]
    for name, history in zip(selector.view_names_, selector.history_, strict=True):
        ax.plot(history, marker=".", label=_title(name))
    return _finish_lines(ax, "Iteration", "Objective")


def graphs(selector: CDMAFS, *, labels: Any = None, axes: Any = None) -> np.ndarray:
    """Draw each view's neighbour graph, and then the fused graph, as matrices.

    Samples that belong together are put side by side, so shared structure shows as dark blocks on
    every diagonal.

    Parameters
    ----------
    selector : fitted CDMAFS
    labels : array-like of shape (n_samples,), optional
        Orders the samples, in place of a clustering of the fused graph.
    axes : sequence of Axes, optional
        One for each view, and one more. Just one if the selector was fitted to a given graph.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> selector = CDMAFS(2, views=[6, 7]).fit(load_wine().data)
    >>> [ax.get_title() for ax in plot.graphs(selector)]
    ['view 0', 'view 1', 'fused']
    """
    _check_cdmafs(selector)
    shown = list(zip(map(_title, selector.view_names_), selector.transitions_ or [], strict=False))
    shown.append(("fused", selector.graph_))
    n_samples = selector.graph_.shape[0]
    if labels is not None and np.shape(labels) != (n_samples,):
        raise ValueError(f"labels has shape {np.shape(labels)}, but must be ({n_samples},).")
    if axes is not None and np.size(axes) != len(shown):
        raise ValueError(f"axes must hold {len(shown)} Axes, but holds {np.size(axes)}.")
    axes = _new_axes(len(shown), (3 * len(shown), 3.2)) if axes is None else np.ravel(axes)
    keys = _tree_places(selector.graph_) if labels is None else np.asarray(labels)
    for ax, (title, graph) in zip(axes, shown, strict=True):
        image = _pool(graph, np.argsort(keys, kind="stable"))
        darkest = np.quantile(image[image > 0], 0.9) if image.any() else 1
        ax.imshow(image, cmap="Greys", vmin=0, vmax=darkest, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[])
    return axes


def _tree_places(graph: Sparse) -> Indices:
    """Place each sample by its nearest leaf in a cluster tree of some of the samples."""
    rng, n = np.random.default_rng(0), graph.shape[0]
    coordinates = embed(abs(graph), rng.standard_normal((n, _EMBEDDING_WIDTH)), n_threads=1)
    leaves = coordinates[rng.permutation(n)[:_TREE_LEAVES]]
    leaves = leaves[hierarchy.leaves_list(hierarchy.ward(leaves))]
    return pairwise_distances_argmin(coordinates, leaves)


def _pool(graph: Sparse, order: Indices) -> Floats:
    """Average a graph, with its samples in this order, down to an image."""
    n = len(order)
    pixels = np.arange(n) * min(n, _GRAPH_PIXELS) // n
    pooling = sparse.csr_array((1 / np.bincount(pixels)[pixels], (pixels, order)))
    return (pooling @ graph @ pooling.T).toarray()


def _check_cdmafs(selector: Any) -> None:
    if not isinstance(selector, CDMAFS):
        raise TypeError(f"This plot needs a fitted CDMAFS, not {type(selector).__name__}.")
    check_is_fitted(selector)


def _new_axes(count: int = 1, size: tuple[float, float] = (5, 3.5)) -> np.ndarray:
    pyplot = import_extra("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(1, count, figsize=size, squeeze=False, layout="constrained")[1][0]


def _finish_lines(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def _title(view_name: Any) -> str:
    return f"view {view_name}" if isinstance(view_name, int) else str(view_name)
