"""The page's pictures, as PNG images in base 64. They are drawn without pyplot or a display."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cdmafs._core.extras import import_extra
from cdmafs._core.types import Floats, Indices
from cdmafs._trust.comparison import Result
from cdmafs.plot._heat_map import draw_heat_map, heat_map_size

_LINES = {"selected": ("C0", "o"), "variance": ("C1", "s"), "random": ("0.5", "^")}


def curve(results: Mapping[str, Sequence[Result]], of_all: Result) -> str:
    """Draw how well each way to select preserves neighbours, against the count of features."""
    ax = _axes((5.2, 3.2))
    for name, (color, marker) in _LINES.items():
        points = sorted((np.mean(r.n_features), np.mean(r.preserved)) for r in results[name])
        ax.plot(*zip(*points, strict=True), color=color, marker=marker, label=name)
    ax.axhline(np.mean(of_all.preserved), color="0.2", linestyle=":", label="all features")
    ax.set(xscale="log", ylim=(0, 1), xlabel="Features kept", ylabel="Neighbours preserved")
    ax.set_xticks([count for count, _ in points], [f"{count:.0f}" for count, _ in points])
    ax.minorticks_off()
    ax.legend(frameon=False, fontsize="small")
    return _encoded(ax)


def heat_map(
    values: Floats, names: Sequence[str], groups: Indices, group_names: Sequence[str]
) -> str:
    """Draw the selected features over the samples, which are sorted by group."""
    ax = _axes(heat_map_size(len(names), has_labels=True))
    order = np.argsort(groups, kind="stable")
    draw_heat_map(ax, values, order, names, np.array([*group_names, "no label"])[groups])
    return _encoded(ax)


def _axes(size: tuple[float, float]) -> Any:
    return (
        import_extra("matplotlib.figure", "A report").Figure(size, layout="constrained").subplots()
    )


def _encoded(ax: Any) -> str:
    # The tables hold every name too, so a character that the font lacks is no loss.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        ax.figure.savefig(file := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()
