"""What the plots and the report's pictures share: axes, labels, and the order of samples."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, sparse
from scipy.cluster import hierarchy
from sklearn.metrics import pairwise_distances_argmin

from cdmafs._core.arrays import or_one
from cdmafs._core.extras import import_extra
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._explain.embedding import embed
from cdmafs._system.pools import safe_after_fork

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A name tries these distances from its point, in points, and eight directions at each.
_DISTANCES = (3, 12, 24, 38)
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))
_HORIZONTAL, _VERTICAL = ("center", "left", "right"), ("center", "bottom", "top")
_PIXELS = 1000
_LONGEST_NAME = 40
_MOST_LABELS = 50  # that have room side by side
_EMBEDDING_WIDTH = 16
_TREE_LEAVES = 2000


def new_axes(count: int = 1, size: tuple[float, float] = (5, 3.5)) -> np.ndarray:
    """Return a row of axes in a new figure."""
    pyplot = import_extra("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(1, count, figsize=size, squeeze=False, layout="constrained")[1][0]


def finish_lines(ax: "Axes", xlabel: str, ylabel: str) -> "Axes":
    """Label a plot that has a line for each view."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def view_title(view_name: Any) -> str:
    """Name a view in a plot."""
    return f"view {view_name}" if isinstance(view_name, int) else str(view_name)


def name_points(ax: "Axes", points: Floats, names: Sequence[str]) -> None:
    """Write each name in the nearest place where it covers no other, nor any of the points."""
    ax.figure.canvas.draw()  # settles the layout, and with it the scale
    frame, spots = ax.get_window_extent(), ax.transData.transform(points)
    taken: list[Any] = []
    style = {"textcoords": "offset points", "size": "x-small", "parse_math": False}
    for point, name in zip(points.tolist(), names, strict=True):
        for distance, (right, up) in product(_DISTANCES, _DIRECTIONS):
            options: dict[str, Any] = style | {"ha": _HORIZONTAL[right], "va": _VERTICAL[up]}
            offset = distance * right + right, distance * up + up
            trial = ax.annotate(name, tuple(point), offset, **options)
            box = trial.get_window_extent().padded(1)
            trial.remove()
            is_inside = all(frame.contains(*corner) for corner in box.corners())
            if is_inside and not box.count_overlaps(taken) and not box.count_contains(spots):
                line = {"arrowstyle": "-", "color": "0.4", "lw": 0.5, "shrinkA": 0, "shrinkB": 2}
                options["arrowprops"] = line if distance > _DISTANCES[0] else None
                ax.annotate(name, tuple(point), offset, **options)
                taken.append(box)
                break


def heat_map_size(n_features: int, *, has_labels: bool) -> tuple[float, float]:
    """Return the inches that leave room for every feature's name."""
    return 8, min(1.5 + 1.2 * has_labels + 0.15 * n_features, 300)


def draw_heat_map(
    ax: "Axes", values: Floats, order: Indices, names: Sequence[str], labels: np.ndarray | None
) -> None:
    """Draw the columns' z-scores with the samples in this order, and name each run of a label."""
    means = pooling(order, _PIXELS) @ values
    image = ((means - values.mean(axis=0)) / or_one(values.std(axis=0))).T
    # Features go in the order of where they are high, so that groups run down the diagonal.
    smooth = ndimage.uniform_filter1d(image, max(1, image.shape[1] // 20))
    rows = np.argsort(smooth.argmax(axis=1), kind="stable")
    shown = ax.imshow(
        image[rows], cmap="RdBu_r", vmin=-2.5, vmax=2.5, aspect="auto", interpolation="nearest"
    )
    text: dict[str, Any] = {"parse_math": False, "fontsize": "small"}
    ax.set_yticks(range(len(rows)), [_shortened(names[row]) for row in rows], **text)
    ax.set_xticks([])
    ax.figure.colorbar(shown, ax=ax, label="z-score", shrink=0.6)
    if labels is None:
        return
    labels = labels[order]
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    edges = np.append(starts, len(order)) * image.shape[1] / len(order) - 0.5
    ax.vlines(edges[1:-1], -0.5, len(rows) - 0.5, color="0.2", linewidth=0.5)
    middles = (edges[1:] + edges[:-1]) / 2
    named: list[int] = []
    for run in np.argsort(-np.diff(edges), kind="stable"):  # the largest groups are named first
        if (abs(middles[named] - middles[run]) >= image.shape[1] / _MOST_LABELS).all():
            named.append(run)
    named.sort()
    shown_labels = list(map(_shortened, labels[starts[named]]))
    ax.set_xticks(middles[named], shown_labels, rotation=90, **text)


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}\N{HORIZONTAL ELLIPSIS}"


@safe_after_fork()
def tree_places(graph: Sparse) -> Indices:
    """Place each sample by its nearest leaf in a cluster tree of some of the samples."""
    rng, n = np.random.default_rng(0), graph.shape[0]
    coordinates = embed(abs(graph), rng.standard_normal((n, _EMBEDDING_WIDTH)), n_threads=1)
    leaves = coordinates[rng.permutation(n)[:_TREE_LEAVES]]
    leaves = leaves[hierarchy.leaves_list(hierarchy.ward(leaves))]
    return pairwise_distances_argmin(coordinates, leaves)


def pooling(order: Indices, most_pixels: int) -> Sparse:
    """Return the matrix that averages runs of samples, taken in this order, into pixels."""
    pixels = np.arange(len(order)) * min(len(order), most_pixels) // len(order)
    return sparse.csr_array((1 / np.bincount(pixels)[pixels], (pixels, order)))
