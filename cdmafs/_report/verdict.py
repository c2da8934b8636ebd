"""Say in plain words how far a view's selection can be trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cdmafs._core.types import Indices
from cdmafs._trust.comparison import Result

LEVELS = ("Trust this selection", "Use this selection with care", "Do not trust this selection")
# A lead counts if it is this large, and twice its standard error over the folds.
_LEAST_LEAD = 0.01
# Stability beyond chance, as a share of what is possible: none to speak of, and enough.
_UNSTABLE, _STABLE = 0.1, 0.4
_RIVALS = {"variance": "The features of highest variance", "random": "Random features"}


def judge(
    results: Mapping[Any, Result],
    selected: Indices,
    n_included: int,
    n_candidates: int,
    has_structure: bool,
    has_labels: bool,
) -> tuple[int, list[str]]:
    """Return a place in `LEVELS` for one view's selection, and the reasons for it."""
    # The share that two random selections have in common, given what is not free.
    count, n_free = len(selected), max(n_candidates, len(selected)) - n_included
    chance = (n_included + (count - n_included) ** 2 / max(n_free, 1)) / count
    included_share = n_included / count
    own = results["selected"]
    if not has_structure:
        cause = "The data show no structure beyond chance, or the samples are too few to tell."
        return 2, [cause, _describe_stability(own, chance, included_share)]
    if own.n_features == results["all"].n_features:
        return 0, ["All of its features are kept, so there is no choice to judge."]
    # A selection from all samples has more in common with a half's than the other half's has.
    overlap = np.mean([np.isin(selected, half).mean() for half in own.halves])
    if overlap - chance < (own.stability - chance) / 2 - _UNSTABLE:
        cause = (
            "These are not the features that the same settings choose from these data. Check that "
            "the selection was made from the same values, such as the same layer."
        )
        return 2, [cause]

    rivals = {name: result for name, result in results.items() if name not in ("selected", "all")}
    reasons = []
    for name, rival in rivals.items():
        who = _RIVALS.get(name, f"The features of {name!r}")
        leads = np.subtract(own.preserved, rival.preserved)
        margin = max(_LEAST_LEAD, 2 * leads.std(ddof=1) / np.sqrt(len(leads)))
        if leads.mean() < margin:
            how = "better" if leads.mean() < -margin else "as well"
            scores = f"{np.mean(rival.preserved):.2f} against {np.mean(own.preserved):.2f}"
            reasons.append(f"{who} do {how} at finding a sample's neighbours ({scores}).")
        if has_labels and (lead := own.accuracy - rival.accuracy) < _LEAST_LEAD:
            how = "better" if lead < -_LEAST_LEAD else "as well"
            scores = f"{rival.accuracy:.0%} against {own.accuracy:.0%}"
            reasons.append(f"{who} do {how} at telling the labels apart ({scores}).")
    if not (level := int(bool(reasons))):
        best = max(np.mean(rival.preserved) for rival in rivals.values())
        reasons.append(
            "It finds a held-out sample's neighbours better than the other selections "
            f"that were tried ({np.mean(own.preserved):.2f} against at most {best:.2f})."
        )
    beyond_chance = (own.stability - chance) / max(1 - chance, 1e-9)
    beats_random = np.mean(own.preserved) - np.mean(results["random"].preserved) >= _LEAST_LEAD
    reasons.append(_describe_stability(own, chance, included_share))
    if beyond_chance < _UNSTABLE and not beats_random:
        level = 2
    elif beyond_chance < _STABLE:
        level = 1
        which = "other features beside the included ones" if included_share else "another list"
        reasons.append(f"So other samples would give {which}: do not read much into one name.")
    return level, reasons


def _describe_stability(own: Result, chance: float, included_share: float) -> str:
    """Give the stability of the features that were free to change."""
    free = max(1 - included_share, 1e-9)
    found, expected = (max(share - included_share, 0) / free for share in (own.stability, chance))
    which = "the features beside the included ones" if included_share else "the features"
    return (
        f"Two separate halves of the samples agree on {found:.0%} of {which}, where chance gives "
        f"{expected:.0%}."
    )
