"""Plots of a fitted selector. They need the ``plot`` extra, and each returns its Axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from cdmafs._base import MultiViewSelector, shown_names
from cdmafs._core.arrays import to_dense
from cdmafs._input.keywords import check_count
from cdmafs._input.labels import labels_in_order
from cdmafs._selector import CDMAFS
from cdmafs._trust.review import Review, review_fit
from cdmafs.plot import _drawing
from cdmafs.plot._drawing import matrix_size, new_axes, tree_places, view_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "alignment_curve",
    "confusion",
    "convergence",
    "dot_plot",
    "graphs",
    "heat_map",
    "strengths",
    "top_features",
]

_GRAPH_PIXELS = 150


def top_features(
    selector: MultiViewSelector, view: Any = 0, *, n_features: int = 20, ax: "Axes | None" = None
) -> "Axes":
    """Draw the gains of one view's best features, by name, or their scores if there are none.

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
    names, number = selector.view_names_, _find_view(selector.view_names_, view)
    best = np.argsort(selector.ranking_[number])[: check_count("n_features", n_features)]
    places = np.arange(len(best))
    colors = np.where(places < len(selector.selected_[number]), "C0", "0.7")
    ax = ax or new_axes(size=(5, 1.2 + 0.22 * len(best)))[0]
    has_gains = isinstance(selector, CDMAFS) and not np.isnan(selector.gains_[number]).any()
    values = getattr(selector, "gains_" if has_gains else "scores_")[number]
    ax.scatter(values[best], places, c=colors, zorder=2)
    ax.set_yticks(places, shown_names(selector, number)[best], **_drawing.AS_TEXT)
    ax.set(xlabel="Gain" if has_gains else "Score", ylim=(len(best) - 0.3, -0.7))
    ax.set_title(view_title(names[number]), **_drawing.AS_TEXT)
    ax.grid(axis="y", color="0.92")
    return ax


def alignment_curve(selectors: CDMAFS | Sequence[CDMAFS], *, ax: "Axes | None" = None) -> "Axes":
    """Draw each view's alignment against the number of features kept.

    Parameters
    ----------
    selectors : fitted CDMAFS, or a list of them
        One whose count was "auto" shows the path that it chose from, and its choice. A list is as
        `CDMAFS.fit_budgets` returns it.
    ax : Axes, optional

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> selectors = CDMAFS().fit_budgets(load_wine().data, [2, 4, 8])
    >>> plot.alignment_curve(selectors).lines[0].get_xdata().tolist()
    [2, 4, 8]
    """
    listed = list(selectors) if isinstance(selectors, Sequence) else [selectors]
    for selector in listed:
        _check_cdmafs(selector)
    if len(listed) == 1 and any(path is not None for path in listed[0].alignment_path_):
        return _draw_paths(listed[0], ax or new_axes()[0])
    if not isinstance(selectors, Sequence) or not selectors:
        raise ValueError(
            "selectors must be a list of fitted selectors, as fit_budgets returns, or one that "
            'was fitted with n_features_to_select="auto".'
        )
    ax, lines = ax or new_axes()[0], {}
    for view, name in enumerate(selectors[0].view_names_):
        points = sorted((len(s.selected_[view]), s.alignment_[view]) for s in selectors)
        lines[ax.plot(*zip(*points, strict=True), marker="o")[0]] = view_title(name)
        for chosen in (s for s in selectors if s.alignment_path_[view] is not None):
            ax.axvline(len(chosen.selected_[view]), color=f"C{view}", linestyle=":")
    return _drawing.finish_lines(ax, lines, "Features kept", "Alignment")


def convergence(selector: CDMAFS, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each view's objective against its solver's steps, from ``history_``.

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
    ax = ax or new_axes()[0]
    histories = zip(selector.view_names_, selector.history_, strict=True)
    lines = {ax.plot(history, marker=".")[0]: view_title(name) for name, history in histories}
    return _drawing.finish_lines(ax, lines, "Iteration", "Objective")


def graphs(selector: CDMAFS, *, labels: Any = None, axes: Any = None) -> np.ndarray:
    """Draw each view's neighbour graph, and then the fused graph, as matrices.

    Samples that belong together are put side by side, so shared structure shows as dark blocks on
    every diagonal.

    Parameters
    ----------
    selector : fitted CDMAFS
    labels : array-like of shape (n_samples,), optional
        Orders the samples, in place of a clustering of the fused graph. A pandas Series is matched
        by sample ID; an array follows `sample_ids_`.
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
    titles = map(_drawing.view_title, selector.view_names_)
    shown = list(zip(titles, selector.transitions_ or [], strict=False))
    shown.append(("fused", selector.graph_))
    if axes is not None and np.size(axes) != len(shown):
        raise ValueError(f"axes must hold {len(shown)} Axes, but holds {np.size(axes)}.")
    axes = new_axes(len(shown), (3 * len(shown), 3.2)) if axes is None else np.ravel(axes)
    keys = tree_places(selector.graph_) if labels is None else _label_names(selector, labels)
    for ax, (title, graph) in zip(axes, shown, strict=True):
        means = _drawing.pooling(np.argsort(keys, kind="stable"), _GRAPH_PIXELS)
        image = (means @ graph @ means.T).toarray()
        darkest = np.quantile(image[image > 0], 0.9) if image.any() else 1
        ax.imshow(image, cmap="Greys", vmin=0, vmax=darkest, interpolation="nearest")
        ax.set(xticks=[], yticks=[])
        ax.set_title(title, **_drawing.AS_TEXT)
    return axes


def strengths(
    table: pd.DataFrame, view: Any = 0, *, n_names: int = 30, ax: "Axes | None" = None
) -> "Axes":
    """Draw each feature's strength in its own view against its strength in the others.

    Parameters
    ----------
    table : pandas.DataFrame
        As `CDMAFS.explain` returns it, for two or more views.
    view : name or position, default=0
    n_names : int, default=30
        The most selected features to name, strongest first. A name that finds no room is left out.
    ax : Axes, optional

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> wine = load_wine(as_frame=True).data
    >>> table = CDMAFS(2, views=[6, 7]).fit(wine).explain(wine)
    >>> len(plot.strengths(table, 1).texts)
    2
    """
    if not {"view", "own", "shared", "q_value"} <= set(getattr(table, "columns", ())):
        raise TypeError(f"table must come from CDMAFS.explain, but is a {type(table).__name__}.")
    names = list(dict.fromkeys(table["view"]))
    name = names[_find_view(names, view)]
    rows = table[[one == name for one in table["view"]]]
    if rows["shared"].isna().all():
        raise ValueError(f"View {name!r} has no other view to share structure with.")
    n_names = check_count("n_names", n_names, minimum=0)
    ax = ax or new_axes(size=(6, 5))[0]
    is_shared, is_kept = rows["q_value"] < 0.05, rows["selected"]
    for mask, label, color, size in (
        (~is_kept & ~is_shared, "q \N{GREATER-THAN OR EQUAL TO} 0.05", "0.8", 6),
        (~is_kept & is_shared, "q < 0.05", "C0", 6),
        (is_kept, "selected", "C1", 22),
    ):
        part = rows[mask]
        ax.scatter(part["own"], part["shared"], size, color, label=label, linewidths=0)
    ax.set(xlabel="Variance explained by its own view", ylabel="Variance explained by the others")
    ax.set_title(view_title(name), **_drawing.AS_TEXT)
    ax.margins(0.08)
    ax.legend(frameon=False, loc="upper left")
    kept = rows[is_kept]
    kept = kept.iloc[np.argsort(-(kept["own"] + kept["shared"]).to_numpy())[:n_names]]
    _drawing.name_points(ax, kept[["own", "shared"]].to_numpy(), list(kept["feature"]))
    return ax


def heat_map(
    selector: CDMAFS, X: Any, view: Any = 0, *, ax: "Axes | None" = None, labels: Any = None
) -> "Axes":
    """Draw one view's selected features over the samples, in the order of the fused graph.

    Values are scaled as for `explain`, less any batches and covariates, and shown as z-scores.
    Beyond 1,000 samples, neighbouring ones are averaged. Of more than 20,000, that many are drawn.

    Parameters
    ----------
    selector : fitted CDMAFS
    X : list or dict of views, MuData, or one matrix
        The data of the fit.
    view : name or position, default=0
    ax : Axes, optional
    labels : array-like of shape (n_samples,), optional
        Sorts the samples into named groups. A Series or a dict is matched by sample ID.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> wine = load_wine(as_frame=True).data
    >>> plot.heat_map(CDMAFS(4).fit(wine), wine).images[0].get_array().shape
    (4, 178)
    """
    _check_cdmafs(selector)
    review, number = _review(selector, X, None, view)
    if review.fitted_rows is None:
        raise ValueError("X has other samples than the fit had. Pass the data of the fit.")
    scaled, columns = review.reference.scaled[number], np.sort(review.selected[number])
    values = scaled.residuals(to_dense(review.reference.values[number][:, columns]))
    samples = review.fitted_rows[scaled.rows]
    order = np.argsort(tree_places(selector.graph_)[samples], kind="stable")
    if labels is not None:
        labels = _label_names(selector, labels)[samples]
        order = order[np.argsort(labels[order], kind="stable")]
    names = shown_names(selector, number)[selector.selected_[number]]
    ax = ax or new_axes(size=matrix_size(len(names)))[0]
    _drawing.draw_heat_map(ax, values, order, names.tolist(), labels)
    key = "the fused graph" if labels is None else "label"
    ax.set_xlabel(f"{len(order):,} samples, ordered by {key}")
    ax.set_title(view_title(selector.view_names_[number]), **_drawing.AS_TEXT)
    return ax


def dot_plot(
    selector: MultiViewSelector,
    X: Any,
    labels: Any = None,
    *,
    view: Any = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one view's selected features by group, with a rare group as wide as a common one.

    A dot's area is the share of the group's samples that have the feature. Its colour is their
    mean, from the feature's lowest group to its highest.

    Parameters
    ----------
    selector : fitted CDMAFS or baseline
    X, labels
        As for `cdmafs.CDMAFS.explain`. Without labels, the groups are the graph's clusters.
    view : name or position, default=0
    ax : Axes, optional

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> X, y = load_wine(return_X_y=True)
    >>> len(plot.dot_plot(CDMAFS(4).fit(X), X, y).get_xticks())
    3
    """
    review, number = _review(selector, X, labels, view)
    names, shares, levels = review.dots(number)
    ax = ax or new_axes(size=matrix_size(*shares.shape))[0]
    rows, columns = np.indices(shares.shape).reshape(2, -1)
    dots = ax.scatter(columns, rows, 100 * shares.ravel(), levels.ravel(), cmap="Blues")
    dots.set(clim=(0, 1), edgecolor="0.5", linewidth=0.3)
    sizes = dots.legend_elements("sizes", [10, 50, 100], "{x:.0f}%", color="0.5")
    ax.legend(*sizes, title="Detected", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return _drawing.finish_matrix(ax, dots, "Mean", list(names), review.groups.names)


def confusion(
    selector: MultiViewSelector,
    X: Any,
    labels: Any = None,
    *,
    view: Any = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw how often a sample of each group, by row, has neighbours of each by the selection.

    The diagonal is each group's recall. Samples are held out of the search for neighbours as in
    `cdmafs.evaluation.compare`, but the features are not selected again.

    Parameters
    ----------
    selector, X, labels, view, ax
        As for `dot_plot`.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, plot
    >>> X, y = load_wine(return_X_y=True)
    >>> plot.confusion(CDMAFS(4).fit(X), X, y).images[0].get_array().shape
    (3, 3)
    """
    review, number = _review(selector, X, labels, view)
    shares, names = review.score(number).confusion, review.groups.names
    ax = ax or new_axes(size=matrix_size(*shares.shape))[0]
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    sized = [f"{name} ({size:,})" for name, size in zip(names, review.groups.sizes, strict=True)]
    return _drawing.finish_matrix(ax, image, "Share of neighbours", sized, names)


def _review(selector: MultiViewSelector, X: Any, labels: Any, view: Any) -> tuple[Review, int]:
    check_is_fitted(selector)
    if not len(selector.selected_[number := _find_view(selector.view_names_, view)]):
        raise ValueError(f"View {view!r} has no selected features to draw. Pass another view=.")
    return review_fit(selector, X, labels), number


def _label_names(selector: CDMAFS, labels: Any) -> np.ndarray:
    """Return each sample's label as text, in the order of `graph_`."""
    labels = labels_in_order(labels, selector.sample_ids_, "labels")
    if len(labels) != (n := selector.graph_.shape[0]):
        raise ValueError(f"labels has {len(labels):,} entries, but the fit had {n:,} samples.")
    if all(map(pd.isna, labels)):
        raise ValueError("labels has no label for any sample of the fit. Check its sample IDs.")
    return np.array(["no label" if pd.isna(one) else str(one) for one in labels])


def _draw_paths(selector: CDMAFS, ax: "Axes") -> "Axes":
    lines = {}
    for view, path in enumerate(selector.alignment_path_):
        if path is not None:
            count, name = (
                len(selector.selected_[view]),
                view_title(selector.view_names_[view]),
            )
            counts = np.arange(1, len(path) + 1)
            lines[ax.plot(counts, path, marker="o", markevery=[count - 1])[0]] = f"{name}: {count}"
    return _drawing.finish_lines(ax, lines, "Features kept", "Alignment, as a share of the best")


def _find_view(names: Sequence[Any], view: Any) -> int:
    if view not in names and view not in range(len(names)):
        raise ValueError(f"view must be one of {names} or a position among them, not {view!r}.")
    return names.index(view) if view in names else view


def _check_cdmafs(selector: Any) -> None:
    if not isinstance(selector, CDMAFS):
        raise TypeError(f"This plot needs a fitted CDMAFS, not {type(selector).__name__}.")
    check_is_fitted(selector)
