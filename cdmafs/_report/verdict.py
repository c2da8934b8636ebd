"""Say in plain words how far a selection can be trusted."""

from typing import Any

import numpy as np
import pandas as pd

from cdmafs._fuse.doubts import LEAST_SAY, Sharing, has_structure
from cdmafs._trust.comparison import Result, Results, joined_columns
from cdmafs._trust.review import Groups, Review
from cdmafs._trust.scoring import TOGETHER

LEVELS = ("Trust this selection", "Use this selection with care", "Do not trust this selection")
# A lead counts if it is this large. Without labels, it must be twice its standard error too.
_LEAST_LEAD = 0.01
_LARGE_GAP = 0.1  # in a score, or the share of a group's neighbours that are of another
# Stability beyond chance, as a share of what is possible: none to speak of, and enough.
_UNSTABLE, _STABLE = 0.1, 0.4
# The true neighbours share some of all features' noise, so no selection quite reaches their score.
_NEARLY_ALL = 0.9
_LOAD_TOLERANCE = 1.1  # since the samples or clusters may differ a little from the fit's
_HANDFUL = 20  # of samples
_RIVALS = {"variance": "The features of highest variance", "random": "Random features"}


def judge(review: Review, view: int, results: Results) -> tuple[int, list[str]]:
    """Return a place in `LEVELS` for a view's selection, and the reasons for it."""
    has_labels, parts = review.trial.labels is not None, [view]
    if review.trial.assay.budget:  # a view's features then only complement the others'
        parts = [at for at, own in enumerate(review.selected) if len(own)]
    view = TOGETHER if len(parts) > 1 else view
    if not (own := results["samples"][view].get("selected")):
        return 1, ["From a part of the samples, the same settings spend the budget on other views."]
    level, reasons = _judge_samples(review, view, parts, results["samples"][view])
    reasons += ["The views share one budget, so they are judged together."] * (view == TOGETHER)
    if has_labels:
        is_grave, missed = _find_missed(own, results["samples"][view]["all"], review.groups)
        level = max(level, int(is_grave))
        reasons += [*missed, *_describe_confusion(own, review.groups)]
    new = results["batch"][view].get("selected", own)
    by_label, overall = (own.confusion - new.confusion).diagonal(), own.preserved - new.preserved
    if (drop := pd.Series(by_label if has_labels else [overall]).mean()) >= _LARGE_GAP:
        reasons.append(f"Its score is {100 * drop:.0f} points lower on batches that were held out.")
    return max(level, int(drop >= _LARGE_GAP)), reasons


def _judge_samples(review: Review, view: int, parts: list[int], results: dict) -> tuple[int, list]:
    """Judge these views by the selections that were made again from some of the samples."""
    trial, views, has_labels = review.trial, review.reference.views, review.trial.labels is not None
    own, everything = results["selected"], results["all"]
    selected = joined_columns(review.selected) if view == TOGETHER else review.selected[view]
    n_included = sum(len(views[at].source.included) for at in parts)
    n_candidates = sum(trial.is_candidate[at][review.reference.are_used[at]].sum() for at in parts)
    # The share that two random selections have in common, given what is not free.
    count, n_free = len(selected), max(n_candidates, len(selected)) - n_included
    chance = (n_included + (count - n_included) ** 2 / max(n_free, 1)) / count
    stability = _describe_stability(own, chance, n_included / count)
    guessing = 1 / max(int(np.isfinite(own.confusion.diagonal()).sum()), 1)
    reasons = [
        f"It tells held-out samples' labels apart with an accuracy of {own.accuracy:.0%}, where "
        f"all features as given reach {everything.accuracy:.0%}, and chance {guessing:.0%}."
    ][:has_labels]
    beats_chance = has_labels and own.accuracy > guessing + _LARGE_GAP
    if not (trial.has_graph or beats_chance or has_structure(views, trial.n_threads)):
        cause = "The data show no structure beyond chance, or the samples are too few to tell."
        return 2, [*reasons, cause, stability]
    if own.size == everything.size:
        return 0, [*reasons, "All of its features are kept, so there is no choice to judge."]

    def worst_level(result: Result) -> int:
        is_near = not has_labels and result.preserved >= _NEARLY_ALL * everything.preserved
        return 1 if is_near or result.accuracy >= everything.accuracy - _LEAST_LEAD else 2

    # A selection from all samples has more in common with a half's than the other half's has.
    overlap = np.mean([np.isin(selected, half).mean() for half in own.halves])
    if overlap - chance < (own.stability - chance) / 2 - _UNSTABLE:
        return worst_level(review.score(view)), [
            "These are not the features that the same settings choose from these data. Check that "
            "the selection was made from the same values, such as the same layer."
        ]
    rivals = {name: result for name, result in results.items() if name not in ("selected", "all")}
    unbeaten, remarks = _compare(own, rivals, has_labels=has_labels)
    reasons += [*remarks, stability]
    beyond_chance = (own.stability - chance) / max(1 - chance, 1e-9)
    if beyond_chance < _STABLE:
        which = "other features beside the included ones" if n_included else "another list"
        reasons.append(f"So other samples would give {which}: do not read much into one name.")
    if beyond_chance < _UNSTABLE and "random" in unbeaten:
        return worst_level(own), reasons
    return int(bool(unbeaten) or beyond_chance < _STABLE), reasons


def _compare(own: Result, rivals: dict, *, has_labels: bool) -> tuple[list[Any], list[str]]:
    """Return the rivals that do at least as well, by accuracy if there are labels, and say so."""
    measure, form, task = "preserved", ".2f", "finding a held-out sample's neighbours"
    if has_labels:
        measure, form, task = "accuracy", ".0%", "telling the labels apart"
    score, remarks = getattr(own, measure), {}
    for name, rival in rivals.items():
        leads = [a.preserved - b.preserved for a, b in zip(own.scores, rival.scores, strict=False)]
        error = 0 if has_labels else np.std(leads) / np.sqrt(max(len(leads) - 1, 1))
        margin, other = max(_LEAST_LEAD, 2 * error), getattr(rival, measure)
        if score - other < margin:
            who = _RIVALS.get(name, f"The features of {name!r}")
            how = "better" if other - score > margin else "as well"
            remarks[name] = f"{who} do {how} at {task} ({other:{form}} against {score:{form}})."
    best = max(getattr(rival, measure) for rival in rivals.values())
    return list(remarks), list(remarks.values()) or [
        f"It is better at {task} than the other selections that were tried "
        f"({score:{form}} against at most {best:{form}})."
    ]


def _describe_stability(own: Result, chance: float, included_share: float) -> str:
    """Give the stability of the features that were free to change."""
    free = max(1 - included_share, 1e-9)
    found, expected = (max(share - included_share, 0) / free for share in (own.stability, chance))
    which = "the features beside the included ones" if included_share else "the features"
    return (
        f"Two separate halves of the samples agree on {found:.0%} of {which}, where chance gives "
        f"{expected:.0%}."
    )


def _find_missed(own: Result, everything: Result, groups: Groups) -> tuple[bool, list[str]]:
    """Tell whether a label beyond a handful loses half of its recall, and name all that do."""
    recall, possible = own.confusion.diagonal(), everything.confusion.diagonal()
    missed = np.flatnonzero(recall < np.minimum(possible / 2, possible - _LARGE_GAP))
    listed = ", ".join(f"{groups.names[at]!r} ({recall[at]:.0%})" for at in missed)
    reason = f"Some labels have under half of the recall that all features give: {listed}."
    return bool((groups.sizes[missed] >= _HANDFUL).any()), [reason][: len(missed)]


def _describe_confusion(own: Result, groups: Groups) -> list[str]:
    """Name the label whose neighbours are most often of one other, if that is often."""
    names, sizes = groups.names, groups.sizes
    shares = np.nan_to_num(own.confusion) * (1 - np.eye(len(names)))
    label, other = np.unravel_index(shares.argmax(), shares.shape)
    caveat = f" That rests on only {sizes[label]} sample(s)." if sizes[label] < _HANDFUL else ""
    return [
        f"It still confuses some labels. At worst, {shares.max():.0%} of the neighbours of "
        f"{names[label]!r} are {names[other]!r}.{caveat}"
    ][: int(shares.max() >= _LARGE_GAP)]


def find_doubts(review: Review, view: dict[str, Any], sharing: Sharing) -> list[str]:
    """List what casts doubt on a view's selection, however well it scores."""
    doubts, now, number = [], str(view["prepared"].recipe.form), view["number"]
    then = (hasattr(review.fit, "graph_") and review.fit._descriptions[number]) or now
    if len({(text.partition(",")[0], "scaled" in text) for text in (then, now)}) > 1:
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
        doubts.append(f"In these groups its load reaches {load:.2%}; the limit is {limit:.2%}.")
    if view["weight"] < LEAST_SAY and view["n_selected"] < view["width"]:
        doubts.append("It has next to no say, so its features follow the other views.")
    return doubts
