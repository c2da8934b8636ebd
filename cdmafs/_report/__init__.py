"""Write one page that tells a colleague whether to trust a selection."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cdmafs._core.extras import import_extra
from cdmafs._core.files import check_writable, starts_with, write_all
from cdmafs._report.content import gather
from cdmafs._report.verdict import LEVELS
from cdmafs._trust.comparison import Results
from cdmafs.plot._drawing import draw_heat_map, heat_map_size

_LINES = {"selected": ("C0", "o"), "variance": ("C1", "s"), "random": ("0.5", "^")}

is_report = starts_with(rb"\s*<!DOCTYPE html>.*<title>Feature selection report")


def report(
    selector: Any,
    X: Any,
    path: str | os.PathLike[str],
    labels: Any = None,
    panels: Any = None,
    **fit_params: Any,
) -> None:
    """Write a self-contained HTML page on a selection, which opens with a verdict in plain words.

    It needs the ``report`` extra. If writing fails, an earlier file of that name stays whole.

    Parameters
    ----------
    selector : CDMAFS or a baseline
        If it is fitted, the page describes its selection, and takes its batches and covariates
        unless others are given. If not, a copy is fitted.
    X : list or dict of views, MuData, or one matrix
        The data of the fit.
    path : str or path
        A new file, or an earlier report. Any other file is refused, and left as it is.
    labels, panels, **fit_params
        As for `cdmafs.evaluation.compare`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn.datasets import load_wine
    >>> from cdmafs import CDMAFS, report
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report(CDMAFS(4), load_wine().data, path := pathlib.Path(folder, "wine.html"))
    ...     "Verdict" in path.read_text("utf-8")
    True
    """
    check_writable(target := Path(path), is_report)
    page, _ = render(selector, X, labels, panels, fit_params)
    write_all({target: lambda draft: draft.write_bytes(page)})


def require_extra() -> Any:
    """Return Jinja, once it is clear that the pictures can be drawn too."""
    import_extra("matplotlib", "A report", "report")
    return import_extra("jinja2", "A report")


def render(
    selector: Any,
    X: Any,
    labels: Any,
    panels: Any,
    fit_params: dict[str, Any],
    names: Sequence[str] = (),
) -> tuple[bytes, str]:
    """Return the page, with every name escaped, and its verdict. `names` replace the views'."""
    jinja = require_extra()
    environment = jinja.Environment(
        loader=jinja.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    content = gather(selector, X, labels, panels, fit_params, names)
    drawing = {"curve": _curve, "heat_map": draw_heat_map, "heat_map_size": heat_map_size}
    page = environment.get_template("page.html").render(content, picture=_picture, **drawing)
    return page.encode("utf-8", "replace"), LEVELS[content["level"]]


def _curve(ax: Any, results: Results, view: int) -> None:
    """Draw how well each way to select preserves neighbours, against the count of features."""
    for name, (color, marker) in _LINES.items():
        own = [result for key, result in results.items() if key[::2] == (view, name)]
        counts, scores = np.transpose(sorted((r.size, np.mean(r.preserved)) for r in own))
        ax.plot(counts, scores, color=color, marker=marker, label=name)
    of_all = np.mean(results[view, 0, "all"].preserved)
    ax.axhline(of_all, color="0.2", linestyle=":", label="all features")
    ax.set(xscale="log", ylim=(0, 1), xlabel="Features kept", ylabel="Neighbours preserved")
    ax.set_xticks(counts, [f"{count:.0f}" for count in counts])
    ax.minorticks_off()
    ax.legend(frameon=False, fontsize="small")


def _picture(draw: Callable[..., None], size: tuple[float, float], *arguments: Any) -> str:
    """Return a PNG image in base 64, drawn without pyplot or a display."""
    figure = import_extra("matplotlib.figure", "A report").Figure(size, layout="constrained")
    draw(figure.subplots(), *arguments)
    # The tables hold every name too, so a character that the font lacks is no loss.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(file := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()
