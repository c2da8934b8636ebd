"""Measure all that a page shows."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from cdmafs._core.arrays import largest
from cdmafs._fuse.doubts import find_sharing
from cdmafs._report.verdict import LEVELS, find_doubts, judge
from cdmafs._system.pools import serial_blas
from cdmafs._trust import comparison
from cdmafs._trust.comparison import Result, Results, cross_validate
from cdmafs._trust.review import Review
from cdmafs._trust.scoring import TOGETHER

_SHARES = (1 / 4, 1 / 2)  # of the selection, for the curve
_MOST_LISTED, _MOST_DRAWN, _MOST_GROUPS = 1000, 200, 60


@serial_blas()
def measure(review: Review, names: Sequence[Any]) -> dict[str, Any]:
    """Return the template's variables."""
    trial, obstacle = review.trial, ""
    sharing = find_sharing(review.reference.views, trial.n_threads)
    try:
        results = cross_validate(review.reference, review.groups.numbers, _SHARES)
    except comparison.TooFewSamplesError as error:
        results, obstacle = {}, str(error)
    views = [_describe(review, view, results) | {"name": name} for view, name in enumerate(names)]
    verdicts: list[dict[str, Any]] = []
    for view in filter(lambda view: view["n_selected"], views):
        level, reasons = judge(review, view["number"], results) if results else (2, [obstacle])
        doubts = find_doubts(review, view, sharing)
        if count := view["n_excluded"]:
            reasons.append(
                f"The {count:,} excluded features are missing from the yardstick too, so no score "
                "shows what only they would tell apart. To keep them in it, use candidates."
            )
        verdicts.append(view | {"level": max(level, bool(doubts)), "reasons": doubts + reasons})
    return {
        "levels": LEVELS,
        "level": max(verdict["level"] for verdict in verdicts),
        "verdicts": verdicts,
        "views": views,
        "sharing": sharing,
        "results": results,
        "shares": _SHARES,
        "together": TOGETHER,
        "trial": trial,
        "has_labels": trial.labels is not None,
        "groups": review.groups,
        "drawn": np.sort(largest(review.groups.sizes, _MOST_GROUPS)).tolist(),
        "selector": type(review.fit).__name__,
        "settings": {name: repr(value) for name, value in review.fit.get_params().items()},
        "versions": {"Python": platform.python_version()}
        | {name: version(name) for name in ("cdmafs", "numpy", "scipy", "scikit-learn")},
    }


def _describe(review: Review, view: int, results: Results) -> dict[str, Any]:
    fit, is_read, selected = review.fit, review.trial.is_read[view], review.selected[view]
    weights = getattr(fit, "view_weights_", None)
    described = {
        "number": view,
        "prepared": review.reference.views[view],
        "weight": np.nan if weights is None else weights[view],
        "width": len(is_read),
        "n_excluded": len(is_read) - review.trial.is_allowed[view].sum(),
        "n_selected": len(selected),
    }
    if not len(listed := selected[:_MOST_LISTED]):
        return described
    halves = results["samples"][view].get("selected", Result()).halves if results else []
    gains = fit.gains_[view][is_read] if hasattr(fit, "gains_") else np.full(len(is_read), np.nan)
    table = review.table(view, listed, review.names(view)).assign(
        feature=review.names(view)[listed],
        gain=gains[listed] / (gains.sum() or 1),
        n_halves=sum(np.isin(listed, half) for half in halves),
    )
    loads = review.loads[view][:, selected].sum(axis=1)
    return described | {
        "features": list(table.itertuples()),
        "n_halves": len(halves),
        "dots": list(zip(*review.dots(view, _MOST_DRAWN), strict=True)),
        "loads": [(group, load) for group, load in enumerate(loads) if load > 0],
    }
