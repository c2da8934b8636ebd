"""Write one page that tells a colleague whether to trust a selection."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cdmafs._base import given_to_fit
from cdmafs._core.exceptions import import_extra
from cdmafs._core.files import check_writable, starts_with, write_all
from cdmafs._report.content import measure
from cdmafs._report.verdict import LEVELS
from cdmafs._trust.review import review_fit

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


def render(
    selector: Any, X: Any, labels: Any, panels: Any, fit_params: dict, names: Sequence[str] = ()
) -> tuple[bytes, str]:
    """Return the page, with every name escaped, and its verdict. `names` replace the views'."""
    jinja = import_extra("jinja2", "A report")
    environment = jinja.Environment(
        loader=jinja.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    if ("graph",) in given_to_fit(selector) and fit_params.get("graph") is None:
        raise ValueError(
            "The fit was given a graph or labels. Pass them again, as graph=, since labels= only "
            "scores a selection."
        )
    review = review_fit(selector, X, labels, panels, **fit_params)
    content = measure(review, names or review.trial.names)
    page = environment.get_template("page.html").render(content)
    return page.encode("utf-8", "replace"), LEVELS[content["level"]]
