"""Measure all that a page shows."""

import platform
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np

from cdmafs._base import given_to_fit
from cdmafs._core.arrays import largest
from cdmafs._fitted import descriptions_of, review_fit
from cdmafs._fuse.doubts import LEAST_SAY, Sharing, find_sharing, has_structure
from cdmafs._prepare.kinds import is_same_kind
from cdmafs._report.verdict import LEVELS, describe_confusion, doubt_new_batches, judge
from cdmafs._system.pools import serial_blas
from cdmafs._trust.comparison import (
    Result,
    Results,
    TooFewSamplesError,
    cross_validate,
    side_by_side,
)
from cdmafs._trust.review import Review
from cdmafs._trust.scoring import TOGETHER

_SHARES = (1 / 4, 1 / 2)  # of the selection, for the curve
_LOAD_TOLERANCE = 1.1  # since the samples or clusters may differ a little from the fit's
_MOST_LISTED, _MOST_DRAWN, _MOST_GROUPS = 1000, 200, 60


def gather(
    selector: Any,
    X: Any,
    labels: Any,
    panels: Any,
    fit_params: dict[str, Any],
    names: Sequence[str],
) -> dict[str, Any]:
    """Return the template's variables."""
    given = {name: value for name, value in fit_params.items() if value is not None}
    if ("graph",) in given_to_fit(selector) and "graph" not in given:
        raise ValueError(
            "The fit was given a graph or labels. Pass them again, as graph=, since labels= only "
            "scores a selection."
        )
    review = review_fit(selector, X, labels, panels, **given)
    with serial_blas():
        return _measure(review, names or review.trial.parts.names)


def _measure(review: Review, names: Sequence[Any]) -> dict[str, Any]:
    trial, study = review.trial, review.trial.study
    sharing, obstacle = find_sharing(review.reference.views, trial.n_threads), ""
    try:
        results = cross_validate(trial, review.reference, review.groups.numbers, _SHARES)
    except TooFewSamplesError as error:
        results, obstacle = {}, str(error)
    views = [_describe(review, view, results) | {"name": name} for view, name in enumerate(names)]
    verdicts: list[dict[str, Any]] = []
    for view in filter(lambda view: view["n_selected"], views):
        level, reasons = _judge(review, view["number"], results) if results else (2, [obstacle])
        doubts = _doubts(review, view, sharing)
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
        "n_samples": study.n_samples,
        "n_judged": len(trial.samples),
        "n_batches": 0 if study.batches is None else study.batches.max() + 1,
        "n_covariates": 0 if study.covariates is None else study.covariates.shape[1],
        "has_graph": trial.has_graph,
        "has_labels": trial.labels is not None,
        "groups": review.groups,
        "drawn": np.sort(largest(review.groups.sizes, _MOST_GROUPS)).tolist(),
        "technology": "imaging" if trial.assay.technology == "imaging" else None,
        "max_load": trial.assay.max_load,
        "selector": type(review.fit).__name__,
        "settings": {name: repr(value) for name, value in review.fit.get_params().items()},
        "versions": {"Python": platform.python_version()}
        | {name: version(name) for name in ("cdmafs", "numpy", "scipy", "scikit-learn")},
    }


def _describe(review: Review, view: int, results: Results) -> dict[str, Any]:
    fit, is_read, selected = review.fit, review.trial.is_read[view], review.selected[view]
    described = {
        "number": view,
        "prepared": review.reference.views[view],
        "weight": np.nan
        if getattr(fit, "view_weights_", None) is None
        else fit.view_weights_[view],
        "width": len(is_read),
        "n_excluded": len(is_read) - review.trial.is_allowed[view].sum(),
        "n_selected": len(selected),
    }
    if not len(listed := selected[:_MOST_LISTED]):
        return described
    halves = results["samples"][view].get("selected", Result()).halves if results else []
    gains = (
        fit.gains_[view][is_read] if hasattr(fit, "gains_") else np.array([np.nan] * len(is_read))
    )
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


def _judge(review: Review, view: int, results: Results) -> tuple[int, list[str]]:
    trial, views, has_labels = review.trial, review.reference.views, review.trial.labels is not None
    # Under one budget, a view's features only complement the others', so all are judged together.
    parts = [
        at
        for at, own in enumerate(review.selected)
        if len(own) and (trial.assay.budget or at == view)
    ]
    view = TOGETHER if len(parts) > 1 else view
    if "selected" not in (own := results["samples"][view]):
        return 1, ["From a part of the samples, the same settings spend the budget on other views."]
    level, reasons = judge(
        own,
        side_by_side(review.selected) if view == TOGETHER else review.selected[view],
        sum(len(views[at].source.included) for at in parts),
        sum(int((trial.is_candidate[at] & review.reference.are_used[at]).sum()) for at in parts),
        partial(review.score, view),
        has_structure=trial.has_graph or has_structure(views, trial.n_threads),
        has_labels=has_labels,
    )
    reasons += ["The views share one budget, so they are judged together."] * (view == TOGETHER)
    new = results["batch"][view].get("selected")
    doubts = doubt_new_batches(own["selected"], new, has_labels=has_labels) if new else []
    if has_labels:
        reasons += describe_confusion(own["selected"], review.groups.names, review.groups.sizes)
    return max(level, bool(doubts)), reasons + doubts


def _doubts(review: Review, view: dict[str, Any], sharing: Sharing) -> list[str]:
    """List what casts doubt on a view's selection, however well it scores."""
    doubts, now, number = [], str(view["prepared"].recipe.form), view["number"]
    if not is_same_kind(then := descriptions_of(review.fit)[number], now):
        doubts.append(
            f"It was selected from {then}, but is judged on {now}. Pass the values of the fit, "
            "such as the same layer."
        )
    if number in sharing.isolated and not review.trial.has_graph:
        doubts.append(
            "It has structure, but shares none with another view. "
            "Check that the views' samples are paired rightly."
        )
    limit, load = review.trial.assay.max_load, max((load for _, load in view["loads"]), default=0)
    if limit and load > _LOAD_TOLERANCE * limit and view["n_selected"] < view["width"]:
        doubts.append(
            f"In these groups its load reaches {load:.2%}, over the limit of {limit:.2%}."
        )
    if view["weight"] < LEAST_SAY and view["n_selected"] < view["width"]:
        doubts.append("It has next to no say, so its features follow the other views.")
    return doubts
