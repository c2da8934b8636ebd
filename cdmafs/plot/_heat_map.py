"""Draw features over samples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from cdmafs._core.arrays import or_one
from cdmafs._core.types import Floats, Indices
from cdmafs.plot._ordering import pooling

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 1000
_LONGEST_NAME = 40
_MOST_LABELS = 50  # that have room side by side


def heat_map_size(n_features: int, *, has_labels: bool) -> tuple[float, float]:
    """Return the inches that leave room for every feature's name."""
    return 8, min(1.5 + 1.2 * has_labels + 0.15 * n_features, 300)


def draw_heat_map(
    ax: "Axes", values: Floats, order: Indices, names: Sequence[str], labels: np.ndarray | None
) -> None:
    """Draw the columns' z-scores with the samples in this order, and name each run of a label."""
    image = (
        (pooling(order, _PIXELS) @ values - values.mean(axis=0)) / or_one(values.std(axis=0))
    ).T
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
        if all(
            abs(middles[run] - middles[other]) >= image.shape[1] / _MOST_LABELS for other in named
        ):
            named.append(run)
    named.sort()
    ax.set_xticks(
        middles[named], [_shortened(one) for one in labels[starts[named]]], rotation=90, **text
    )


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}\N{HORIZONTAL ELLIPSIS}"
