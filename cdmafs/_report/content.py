"""Measure all that a page shows."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.base import clone

from cdmafs._base import selected_mask
from cdmafs._compute.moments import moments
from cdmafs._compute.products import transpose_times_dense
from cdmafs._core.arrays import largest, or_one
from cdmafs._core.types import Floats, Indices
from cdmafs._fitted import as_fitted, descriptions_of
from cdmafs._fuse.agreement import find_sharing
from cdmafs._fuse.doubts import LEAST_SAY, has_structure
from cdmafs._fuse.embedding import embed
from cdmafs._prepare.kinds import is_same_kind
from cdmafs._report import pictures
from cdmafs._report.groups import cluster, confusions, marked_groups
from cdmafs._report.verdict import LEVELS, Verdict, judge
from cdmafs._selector import CDMAFS
from cdmafs._system.pools import serial_blas
from cdmafs._trust.comparison import Result, Results, TooFewSamplesError, cross_validate
from cdmafs._trust.reference import Reference, build_reference
from cdmafs._trust.trial import Trial, open_trial

_SIZES = (1, 1 / 4, 1 / 2, 2)  # of the curve, as multiples of the selection's
_MOST_LISTED, _MOST_DRAWN = 1000, 100  # features of a view
_STAND_INS, _LEAST_CORRELATION = 3, 0.5
_LONGEST_SETTING = 300


def gather(
    selector: Any,
    X: Any,
    labels: Any,
    panels: Any,
    fit_params: dict[str, Any],
    names: Sequence[str],
) -> dict[str, Any]:
    """Return the template's variables."""
    if is_fitted := hasattr(selector, "selected_"):
        X, fit_params = as_fitted(selector, X, fit_params)
    trial = open_trial(selector, X, labels, panels, fit_params)
    given = {name: value for name, value in fit_params.items() if value is not None}
    fit = selector if is_fitted else clone(selector).fit(X, **given)
    with serial_blas():
        reference = build_reference(trial)
        groups, group_names = _groups(trial, reference, fit)
        sharing = find_sharing(reference.views, trial.n_threads)
        is_structured = trial.given is not None or has_structure(reference.views, trial.n_threads)
    results, obstacle = {}, None
    try:
        results = cross_validate(trial, reference, _budgets(trial, fit), groups)
    except TooFewSamplesError as error:
        obstacle = str(error)

    weights = getattr(fit, "view_weights_", None)
    views = []
    for view, name in enumerate(names or trial.parts.names):
        own = {key[2]: result for key, result in results.items() if key[:2] == (view, 0)}
        selected = np.flatnonzero(selected_mask(fit, view)[trial.is_read[view]])
        facts = {"has_structure": is_structured, "has_labels": labels is not None}
        share = trial.is_included[view].sum() / len(selected)
        chance = _chance(trial, reference, view, len(selected))
        verdict = (
            Verdict(2, [obstacle])
            if obstacle
            else judge(own, selected, chance, included_share=share, **facts)
        )
        doubts, now = [], reference.views[view].description
        if isinstance(fit, CDMAFS) and not is_same_kind(then := descriptions_of(fit)[view], now):
            doubts.append(
                f"It was selected from {then}, but is judged on {now}. Pass the values of the fit, "
                "such as the same layer."
            )
        if view in sharing.isolated and trial.given is None:
            doubts.append(
                "It has structure, but shares none with another view. "
                "Check that the views' samples are paired rightly."
            )
        if weights is not None and weights[view] < LEAST_SAY and not selected_mask(fit, view).all():
            doubts.append(
                "It has next to no say, so its features were chosen to follow the other views."
            )
        scores = _describe_results(results, own, view, groups, group_names)
        limits = [
            f"It still confuses some labels. At worst, {part:.0%} of the neighbours of {label!r} "
            f"are {other!r}. The former has {size:,} sample(s)."
            for label, size, other, part in scores["confusions"][: labels is not None]
        ]
        views.append(
            {
                "name": name,
                "level": max(verdict.level, bool(doubts)),
                "reasons": doubts + verdict.reasons + limits,
                "weight": None if weights is None else weights[view],
                **_describe_view(trial, reference, fit, view),
                **scores,
                **_describe_features(
                    trial, reference, fit, view, own.get("selected"), groups, group_names
                ),
            }
        )
    pairs = combinations(range(len(views)), 2)
    return {
        "levels": LEVELS,
        "level": max(view["level"] for view in views),
        "is_judged": not obstacle,
        "views": views,
        "pairs": [
            (
                views[a]["name"],
                views[b]["name"],
                sharing.correlations[a, b],
                sharing.is_shared[a, b],
            )
            for a, b in pairs
        ],
        "n_samples": trial.study.n_samples,
        "n_judged": len(trial.samples),
        "n_batches": 0 if trial.study.batches is None else trial.study.batches.max() + 1,
        "n_covariates": 0 if trial.study.covariates is None else trial.study.covariates.shape[1],
        "has_graph": trial.given is not None,
        "has_labels": labels is not None,
        "n_groups": len(group_names),
        "selector": type(fit).__name__,
        "settings": {name: _shortened(repr(value)) for name, value in fit.get_params().items()},
        "versions": {"Python": platform.python_version()}
        | {name: version(name) for name in ("cdmafs", "numpy", "scipy", "scikit-learn")},
    }


def _groups(trial: Trial, reference: Reference, fit: Any) -> tuple[Indices, list[str]]:
    """Return the labels, or else the clusters of the fused graph."""
    if trial.labels is not None:
        return trial.labels, trial.label_names
    points, graph = reference.points, getattr(fit, "graph_", None)
    ids: Any = trial.study.sample_ids
    if graph is not None and graph.shape[0] == len(points) and np.array_equal(fit.sample_ids_, ids):
        start = np.random.default_rng(0).standard_normal((len(points), 16))
        points = embed(abs(graph), start, trial.n_threads)[trial.study.order]
    groups = np.full(len(points), -1)
    groups[trial.samples] = cluster(points[trial.samples])
    return groups, [f"cluster {number + 1}" for number in range(groups.max() + 1)]


def _budgets(trial: Trial, fit: Any) -> list[list[Any]]:
    """Return the selector's own budgets, and then those of the curve."""
    counts = np.array(list(map(len, fit.selected_)))
    least = np.maximum([mask.sum() for mask in trial.is_included], 1)
    most = [mask.sum() for mask in trial.is_allowed]
    others = [
        np.clip(np.rint(size * counts), least, most).astype(int).tolist() for size in _SIZES[1:]
    ]
    own = [
        given if given == "auto" else int(d) for given, d in zip(trial.budgets, counts, strict=True)
    ]
    return [own, *others]


def _chance(trial: Trial, reference: Reference, view: int, count: int) -> float:
    """Return the share that two random selections have in common, given what is not free."""
    n_included = trial.is_included[view].sum()
    n_free = max(np.count_nonzero(reference.views[view].candidates), count) - n_included
    return float(n_included + (count - n_included) ** 2 / max(n_free, 1)) / count


def _describe_view(trial: Trial, reference: Reference, fit: Any, view: int) -> dict[str, Any]:
    prepared = reference.views[view]
    return {
        "n_samples": len(prepared.rows),
        "width": len(trial.is_read[view]),
        "n_excluded": len(trial.is_read[view]) - trial.is_allowed[view].sum(),
        "n_selected": len(fit.selected_[view]),
        "description": prepared.description,
        "has_gaps": trial.study.views[view].impute is not None,
        "rank": prepared.structure.rank,
    }


def _describe_results(
    results: Results, own: dict[Any, Result], view: int, groups: Indices, group_names: list[str]
) -> dict[str, Any]:
    if not own:
        return {"rows": [], "curve": None, "confusions": []}
    by_size = {
        name: [results[view, size, name] for size in range(len(_SIZES))]
        for name in ("selected", "variance", "random")
    }
    return {
        "rows": [
            (name, round(np.mean(r.n_features)), np.mean(r.preserved), r.stability, r.accuracy)
            for name, r in own.items()
        ],
        "curve": pictures.curve(by_size, own["all"]),
        "confusions": confusions(np.sum(own["selected"].votes, axis=0), groups, group_names),
    }


def _describe_features(
    trial: Trial,
    reference: Reference,
    fit: Any,
    view: int,
    result: Result | None,
    groups: Indices,
    group_names: list[str],
) -> dict[str, Any]:
    best = np.argsort(fit.ranking_[view])[: len(fit.selected_[view])]
    selected = (np.cumsum(trial.is_read[view]) - 1)[best]
    columns, names = selected[:_MOST_LISTED], fit.feature_names_[view][trial.is_read[view]]
    values, groups = reference.columns(view, columns), groups[reference.views[view].rows]
    gains = fit.gains_[view][best] if hasattr(fit, "gains_") else np.full(len(best), np.nan)
    correlations = _correlations(reference, view, values, trial.n_threads)
    correlations[selected] = correlations[~trial.is_allowed[view]] = 0
    halves, marks = result.halves if result else [], marked_groups(values, groups, group_names)
    features = [
        {
            "name": names[column],
            "gain": gains[place] / (gains.sum() or 1),
            "n_halves": sum(column in half for half in halves),
            "marks": marks[place],
            "stand_ins": [
                (names[other], own[other])
                for other in largest(own, _STAND_INS)
                if own[other] >= _LEAST_CORRELATION
            ],
        }
        for place, (column, own) in enumerate(zip(columns, correlations.T, strict=True))
    ]
    drawn = values[:, :_MOST_DRAWN], names[columns[:_MOST_DRAWN]]
    return {
        "features": features,
        "n_halves": len(halves),
        "n_drawn": len(drawn[1]),
        "heat_map": pictures.heat_map(*drawn, groups, group_names),
    }


def _correlations(reference: Reference, view: int, chosen: Floats, n_threads: int) -> Floats:
    """Return every column's correlation with each of these centred ones, within batches."""
    X, batches = reference.values[view], reference.views[view].batches
    lengths = np.sqrt(moments(X, chosen[:, :1], batches, n_threads).within)
    products = transpose_times_dense(X, chosen / or_one(np.linalg.norm(chosen, axis=0)), n_threads)
    return products * ((lengths > 0) / or_one(lengths)).astype(np.float32)[:, None]


def _shortened(text: str) -> str:
    return (
        text
        if len(text) <= _LONGEST_SETTING
        else f"{text[:_LONGEST_SETTING]}\N{HORIZONTAL ELLIPSIS}"
    )
