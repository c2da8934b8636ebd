"""What the plots and the report's pictures share: axes, labels, and the order of samples."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, sparse
from scipy.cluster import hierarchy
from sklearn.metrics import pairwise_distances_argmin

from cdmafs._core.arrays import or_one
from cdmafs._core.exceptions import import_extra
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._fuse.clusters import embed
from cdmafs._system.pools import safe_after_fork

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Shows a name as it is, whatever it holds and whatever the user's rcParams say.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# A name tries these distances from its point, in points, and eight directions at each.
_DISTANCES = (3, 12, 24, 38)
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))
_HORIZONTAL, _VERTICAL = ("center", "left", "right"), ("center", "bottom", "top")
_PIXELS = 1000
_LONGEST_NAME = 40
_MOST_LABELS = 50  # that have room side by side
_TREE_LEAVES = 2000


def new_axes(count: int = 1, size: tuple[float, float] = (5, 3.5)) -> np.ndarray:
    """Return a row of axes in a new figure."""
    pyplot = import_extra("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(1, count, figsize=size, squeeze=False, layout="constrained")[1][0]


def finish_lines(ax: "Axes", lines: Mapping[Any, str], xlabel: str, ylabel: str) -> "Axes":
    """Label a plot that has a named line for each view."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    # The names are set last, since a legend drops those that start with an underscore.
    legend = ax.legend(list(lines), [" "] * len(lines), frameon=False)
    for text, name in zip(legend.get_texts(), lines.values(), strict=True):
        text.set(text=name, **AS_TEXT)
    return ax


def view_title(view_name: Any) -> str:
    """Name a view in a plot."""
    return f"view {view_name}" if isinstance(view_name, int) else str(view_name)


def name_points(ax: "Axes", points: Floats, names: Sequence[str]) -> None:
    """Write each name in the nearest place where it covers no other, nor any of the points."""
    ax.figure.canvas.draw()  # settles the layout, and with it the scale
    frame, spots = ax.get_window_extent(), ax.transData.transform(points)
    taken: list[Any] = []
    style = {"textcoords": "offset points", "size": "x-small"} | AS_TEXT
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


def matrix_size(n_rows: int, n_columns: int = 20) -> tuple[float, float]:
    """Return the inches that leave room for the name of every row and column."""
    return min(4 + 0.2 * n_columns, 100), min(2.7 + 0.17 * n_rows, 300)


def finish_matrix(
    ax: "Axes", colored: Any, meaning: str, rows: Sequence[str], columns: Sequence[str]
) -> "Axes":
    """Name a matrix's rows and columns, and say what its colours mean."""
    ax.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))
    name_ticks(ax.xaxis, columns)
    name_ticks(ax.yaxis, rows)
    ax.figure.colorbar(colored, ax=ax, label=meaning, shrink=min(0.8, 15 / len(rows)), aspect=15)
    return ax


def draw_heat_map(
    ax: "Axes", values: Floats, order: Indices, names: Sequence[str], labels: np.ndarray | None
) -> None:
    """Draw the columns' z-scores with the samples in this order, and name each run of a label."""
    means = pooling(order, _PIXELS) @ values
    image = ((means - values.mean(axis=0)) / or_one(values.std(axis=0))).T
    # Features go in the order of where they are high, so that groups run down the diagonal.
    smooth = ndimage.uniform_filter1d(image, max(1, image.shape[1] // 20))
    rows = np.argsort(smooth.argmax(axis=1), kind="stable")
    shown = ax.imshow(image[rows], "RdBu_r", aspect="auto", interpolation="nearest")
    shown.set_clim(-2.5, 2.5)
    name_ticks(ax.yaxis, [names[row] for row in rows])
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
    name_ticks(ax.xaxis, labels[starts[named]].tolist(), middles[named])


def name_ticks(axis: Any, names: Sequence[str], places: Floats | None = None) -> None:
    """Write names along an axis, one at each whole number unless places are given."""
    shown = [
        f"{n[:_LONGEST_NAME]}\N{HORIZONTAL ELLIPSIS}" if n[_LONGEST_NAME:] else n for n in names
    ]
    style = {"size": "small", "rotation": 90 * (axis.axis_name == "x")} | AS_TEXT
    axis.set_ticks(range(len(names)) if places is None else places, shown, **style)


@safe_after_fork()
def tree_places(graph: Sparse) -> Indices:
    """Place each sample by its nearest leaf in a cluster tree of some of the samples."""
    coordinates = embed(abs(graph + graph.T), n_threads=1).astype(np.float64)
    leaves = np.random.default_rng(0).permutation(coordinates)[:_TREE_LEAVES]
    leaves = leaves[hierarchy.leaves_list(hierarchy.ward(leaves))]
    return pairwise_distances_argmin(coordinates, leaves)


def pooling(order: Indices, most_pixels: int) -> Sparse:
    """Return the matrix that averages runs of samples, taken in this order, into pixels."""
    pixels = np.arange(len(order)) * min(len(order), most_pixels) // len(order)
    return sparse.csr_array((1 / np.bincount(pixels)[pixels], (pixels, order)))
