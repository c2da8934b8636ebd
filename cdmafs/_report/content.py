"""Measure all that a page shows."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from itertools import combinations
from typing import Any

import numpy as np
from scipy.cluster import hierarchy
from sklearn.base import clone
from sklearn.metrics import pairwise_distances_argmin, silhouette_score

from cdmafs._base import selected_mask, shown_names
from cdmafs._compute.moments import moments
from cdmafs._compute.products import transpose_times_dense
from cdmafs._core.arrays import largest, or_one
from cdmafs._core.groups import group_means
from cdmafs._core.types import Floats, Indices
from cdmafs._explain.embedding import embed
from cdmafs._fitted import as_fitted, descriptions_of
from cdmafs._fuse.doubts import LEAST_SAY, find_sharing, has_structure
from cdmafs._prepare.kinds import is_same_kind
from cdmafs._report.verdict import LEVELS, judge
from cdmafs._selector import CDMAFS
from cdmafs._system.pools import safe_after_fork, serial_blas
from cdmafs._trust.comparison import TooFewSamplesError, cross_validate
from cdmafs._trust.reference import Reference, build_reference
from cdmafs._trust.trial import Trial, open_trial

_OTHER_SIZES = (1 / 4, 1 / 2, 2)  # of the curve, as multiples of the selection's
_MOST_LISTED, _MOST_DRAWN = 1000, 100  # features of a view
_STAND_INS, _LEAST_CORRELATION = 3, 0.5
_LEAVES, _MOST_CLUSTERS = 1000, 12
_NEARLY_BEST = 0.9  # of the best silhouette; the finest such clustering is taken
_LEAST_SHIFT = 0.8  # in standard deviations, of a marker in its group from the other samples
_LEAST_CONFUSION, _MOST_CONFUSIONS = 0.1, 8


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
        is_structured = trial.has_graph or has_structure(reference.views, trial.n_threads)
    results, obstacle = {}, None
    try:
        results = cross_validate(trial, reference, _budgets(trial, fit), groups)
    except TooFewSamplesError as error:
        obstacle = str(error)

    weights, views = getattr(fit, "view_weights_", None), []
    for view, name in enumerate(names or trial.parts.names):
        own = {key[2]: result for key, result in results.items() if key[:2] == (view, 0)}
        selected = np.flatnonzero(selected_mask(fit, view)[trial.is_read[view]])
        level, reasons, confused = 2, [str(obstacle)], []
        if not obstacle:
            n_candidates = np.count_nonzero(reference.views[view].candidates)
            counts = int(trial.is_included[view].sum()), int(n_candidates)
            level, reasons = judge(own, selected, *counts, is_structured, labels is not None)
            confused = _confusions(np.sum(own["selected"].votes, axis=0), groups, group_names)
        doubts = _doubts(trial, reference, fit, view, is_isolated=view in sharing.isolated)
        reasons += [
            f"It still confuses some labels. At worst, {part:.0%} of the neighbours of {label!r} "
            f"are {other!r}. The former has {size:,} sample(s)."
            for label, size, other, part in confused[: labels is not None]
        ]
        halves = own["selected"].halves if own else []
        views.append(
            {
                "number": view,
                "name": name,
                "level": max(level, bool(doubts)),
                "reasons": doubts + reasons,
                "weight": None if weights is None else weights[view],
                "prepared": reference.views[view],
                "width": len(trial.is_read[view]),
                "n_excluded": len(trial.is_read[view]) - trial.is_allowed[view].sum(),
                "n_selected": len(selected),
                "has_gaps": trial.study.views[view].impute is not None,
                "results": own,
                "confusions": confused,
                **_describe_features(trial, reference, fit, view, halves, groups, group_names),
            }
        )
    return {
        "levels": LEVELS,
        "level": max(view["level"] for view in views),
        "results": results,
        "views": views,
        "pairs": list(combinations(views, 2)),
        "sharing": sharing,
        "n_samples": trial.study.n_samples,
        "n_judged": len(trial.samples),
        "n_batches": 0 if trial.study.batches is None else trial.study.batches.max() + 1,
        "n_covariates": 0 if trial.study.covariates is None else trial.study.covariates.shape[1],
        "has_graph": trial.has_graph,
        "has_labels": labels is not None,
        "n_groups": len(group_names),
        "selector": type(fit).__name__,
        "settings": {name: repr(value) for name, value in fit.get_params().items()},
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
    groups[trial.samples] = _cluster(points[trial.samples])
    return groups, [f"cluster {number + 1}" for number in range(groups.max() + 1)]


def _budgets(trial: Trial, fit: Any) -> list[list[Any]]:
    """Return the selector's own budgets, and then those of the curve."""
    counts = np.array(list(map(len, fit.selected_)))
    least = np.maximum([mask.sum() for mask in trial.is_included], 1)
    most = [mask.sum() for mask in trial.is_allowed]
    others = np.rint(np.outer(_OTHER_SIZES, counts)).clip(least, most).astype(int).tolist()
    own = [d if d == "auto" else int(n) for d, n in zip(trial.budgets, counts, strict=True)]
    return [own, *others]


def _doubts(
    trial: Trial, reference: Reference, fit: Any, view: int, *, is_isolated: bool
) -> list[str]:
    """List what casts doubt on a view's selection, however well it scores."""
    doubts, now = [], str(reference.views[view].recipe.form)
    if isinstance(fit, CDMAFS) and not is_same_kind(then := descriptions_of(fit)[view], now):
        doubts.append(
            f"It was selected from {then}, but is judged on {now}. Pass the values of the fit, "
            "such as the same layer."
        )
    if is_isolated and not trial.has_graph:
        doubts.append(
            "It has structure, but shares none with another view. "
            "Check that the views' samples are paired rightly."
        )
    weights = getattr(fit, "view_weights_", None)
    if weights is not None and weights[view] < LEAST_SAY and not selected_mask(fit, view).all():
        doubts.append("It has next to no say, so its features follow the other views.")
    return doubts


def _describe_features(
    trial: Trial,
    reference: Reference,
    fit: Any,
    view: int,
    halves: list[Indices],
    groups: Indices,
    group_names: list[str],
) -> dict[str, Any]:
    best = np.argsort(fit.ranking_[view])[: len(fit.selected_[view])]
    selected = (np.cumsum(trial.is_read[view]) - 1)[best]
    columns, names = selected[:_MOST_LISTED], shown_names(fit, view)[trial.is_read[view]]
    values, groups = reference.columns(view, columns), groups[reference.views[view].rows]
    gains = fit.gains_[view][best] if hasattr(fit, "gains_") else np.full(len(best), np.nan)
    correlations = _correlations(reference, view, values, trial.n_threads)
    correlations[selected] = correlations[~trial.is_allowed[view]] = 0
    marks = _marked_groups(values, groups, group_names)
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
    drawn = values[:, :_MOST_DRAWN], np.argsort(groups, kind="stable"), names[columns[:_MOST_DRAWN]]
    labels = np.array([*group_names, "no label"])[groups]
    return {"features": features, "n_halves": len(halves), "drawn": (*drawn, labels)}


def _correlations(reference: Reference, view: int, chosen: Floats, n_threads: int) -> Floats:
    """Return every column's correlation with each of these centred ones, within batches."""
    X, batches = reference.values[view], reference.views[view].batches
    lengths = np.sqrt(moments(X, chosen[:, :1], batches, n_threads).within)
    products = transpose_times_dense(X, chosen / or_one(np.linalg.norm(chosen, axis=0)), n_threads)
    return products * ((lengths > 0) / or_one(lengths)).astype(np.float32)[:, None]


@safe_after_fork()
def _cluster(points: Floats) -> Indices:
    """Cut Ward's tree of some of the points, and number the clusters from the largest."""
    leaves = points[np.random.default_rng(0).permutation(len(points))[:_LEAVES]]
    tree, most = hierarchy.ward(leaves), min(_MOST_CLUSTERS, len(leaves) // 5)
    cuts = [hierarchy.fcluster(tree, count, "maxclust") for count in range(2, most + 1)]
    if not (cuts := [cut for cut in cuts if cut.max() > 1]):
        return np.zeros(len(points), np.intp)
    silhouettes = np.array([silhouette_score(leaves, cut) for cut in cuts])
    is_good = silhouettes >= min(_NEARLY_BEST * silhouettes.max(), silhouettes.max())
    cut = cuts[np.flatnonzero(is_good)[-1]]
    clusters = cut[pairwise_distances_argmin(points, leaves)] - 1
    return np.argsort(np.argsort(-np.bincount(clusters), kind="stable"))[clusters]


def _marked_groups(values: Floats, groups: Indices, names: list[str]) -> list[str]:
    """Name the group in which each centred column stands out most, if it stands out in any."""
    if not (is_known := groups >= 0).any():
        return [""] * values.shape[1]
    values, groups = values[is_known], groups[is_known]
    sizes = np.bincount(groups)[:, None]
    scores = (values - values.mean(axis=0)) / or_one(values.std(axis=0))
    shifts = group_means(scores, groups) * len(groups) / or_one(len(groups) - sizes)
    # A small group's mean is uncertain. A marker is high in its group, unless it is far lower.
    sure = np.maximum(np.abs(shifts) - 2 / np.sqrt(or_one(sizes)), 0) * np.where(shifts > 0, 1, 0.5)
    marks = []
    for column, best in enumerate(sure.argmax(axis=0)):
        shift = shifts[best, column] * (sure[best, column] > 0)
        side = "high" if shift > 0 else "low"
        marks.append(f"{side} in {names[best]}" if abs(shift) >= _LEAST_SHIFT else "")
    return marks


def _confusions(
    votes: Floats, groups: Indices, names: list[str]
) -> list[tuple[str, int, str, float]]:
    """List the groups, with their sizes, that often have neighbours of another, the worst first."""
    sizes = np.bincount(groups[groups >= 0], minlength=len(names))
    shares = votes / or_one(votes.sum(axis=1, keepdims=True))
    np.fill_diagonal(shares, 0)
    pairs = [
        (names[a], int(sizes[a]), names[b], float(shares[a, b]))
        for a, b in np.argwhere(shares >= _LEAST_CONFUSION)
    ]
    return sorted(pairs, key=lambda pair: -pair[-1])[:_MOST_CONFUSIONS]
