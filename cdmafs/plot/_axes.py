"""What the plots share in setting up and labelling their axes."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from cdmafs._core.extras import import_extra
from cdmafs._core.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A name tries these distances from its point, in points, and eight directions at each.
_DISTANCES = (3, 12, 24, 38)
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))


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
    for point, name in zip(points.tolist(), names, strict=True):
        for distance, (right, up) in product(_DISTANCES, _DIRECTIONS):
            options: dict[str, Any] = {
                "textcoords": "offset points",
                "ha": ("center", "left", "right")[right],
                "va": ("center", "bottom", "top")[up],
                "fontsize": "x-small",
                "parse_math": False,
            }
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
