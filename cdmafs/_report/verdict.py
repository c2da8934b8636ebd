"""Say in plain words how far a selection can be trusted."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cdmafs._core.types import Indices
from cdmafs._trust.comparison import Result

LEVELS = ("Trust this selection", "Use this selection with care", "Do not trust this selection")
# A lead counts if it is this large. Without labels, it must be twice its standard error too.
_LEAST_LEAD = 0.01
_LARGE_GAP = 0.1  # in a score, or the share of a group's neighbours that are of another
# Stability beyond chance, as a share of what is possible: none to speak of, and enough.
_UNSTABLE, _STABLE = 0.1, 0.4
# The true neighbours share some of all features' noise, so no selection quite reaches their score.
_NEARLY_ALL = 0.9
_HANDFUL = 20  # of samples
_RIVALS = {"variance": "The features of highest variance", "random": "Random features"}


def judge(
    results: Mapping[Any, Result],
    selected: Indices,
    n_included: int,
    n_candidates: int,
    score_itself: Callable[[], Result],
    *,
    has_structure: bool,
    has_labels: bool,
) -> tuple[int, list[str]]:
    """Return a place in `LEVELS` for a selection, and the reasons for it.

    `results` are of selections that were made again, and `score_itself` scores this very one.
    """
    own, everything = results["selected"], results["all"]
    # The share that two random selections have in common, given what is not free.
    count, n_free = len(selected), max(n_candidates, len(selected)) - n_included
    chance = (n_included + (count - n_included) ** 2 / max(n_free, 1)) / count
    stability = _describe_stability(own, chance, n_included / count)
    guessing = 1 / max(int(np.isfinite(own.confusion.diagonal()).sum()), 1)
    reasons = [
        f"It tells held-out samples' labels apart with an accuracy of {own.accuracy:.0%}, where "
        f"all features as given reach {everything.accuracy:.0%}, and chance {guessing:.0%}."
    ][:has_labels]
    if not has_structure and not (has_labels and own.accuracy > guessing + _LARGE_GAP):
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
        return worst_level(score_itself()), [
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


def _compare(
    own: Result, rivals: Mapping[Any, Result], *, has_labels: bool
) -> tuple[list[Any], list[str]]:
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


def doubt_new_batches(own: Result, new: Result, *, has_labels: bool) -> list[str]:
    """Say if the selection does far worse on batches that it was not chosen from."""
    drops = (
        (own.confusion - new.confusion).diagonal() if has_labels else own.preserved - new.preserved
    )
    if np.isnan(drops).all() or np.nanmean(drops) < _LARGE_GAP:
        return []
    return [
        f"Its score is {100 * np.nanmean(drops):.0f} points lower on batches that were held out."
    ]


def describe_confusion(own: Result, names: list[str], sizes: Indices) -> list[str]:
    """Name the label whose neighbours are most often of one other, if that is often."""
    shares = np.nan_to_num(own.confusion) * (1 - np.eye(len(names)))
    label, other = np.unravel_index(shares.argmax(), shares.shape)
    caveat = f" That rests on only {sizes[label]} sample(s)." if sizes[label] < _HANDFUL else ""
    return [
        f"It still confuses some labels. At worst, {shares.max():.0%} of the neighbours of "
        f"{names[label]!r} are {names[other]!r}.{caveat}"
    ][: int(shares.max() >= _LARGE_GAP)]
