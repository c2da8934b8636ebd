"""The groups of samples that a page speaks of: which they are, their markers and their mix-ups."""

import numpy as np
from scipy.cluster import hierarchy
from sklearn.metrics import pairwise_distances_argmin, silhouette_score

from cdmafs._core.arrays import or_one
from cdmafs._core.groups import group_means
from cdmafs._core.types import Floats, Indices
from cdmafs._system.pools import safe_after_fork

_LEAVES, _MOST_CLUSTERS = 1000, 12
_NEARLY_BEST = 0.9  # of the best silhouette; the finest such clustering is taken
_LEAST_SHIFT = 0.8  # in standard deviations, of a marker in its group from the other samples
_LEAST_CONFUSION, _MOST_CONFUSIONS = 0.1, 8


@safe_after_fork()
def cluster(points: Floats) -> Indices:
    """Cut Ward's tree of some of the points, and number the clusters from the largest."""
    leaves = points[np.random.default_rng(0).permutation(len(points))[:_LEAVES]]
    tree, most = hierarchy.ward(leaves), min(_MOST_CLUSTERS, len(leaves) // 5)
    cuts = [hierarchy.fcluster(tree, count, "maxclust") for count in range(2, most + 1)]
    if not (cuts := [cut for cut in cuts if cut.max() > 1]):
        return np.zeros(len(points), np.intp)
    silhouettes = np.array([silhouette_score(leaves, cut) for cut in cuts])
    cut = cuts[
        np.flatnonzero(silhouettes >= min(_NEARLY_BEST * silhouettes.max(), silhouettes.max()))[-1]
    ]
    clusters = cut[pairwise_distances_argmin(points, leaves)] - 1
    return np.argsort(np.argsort(-np.bincount(clusters), kind="stable"))[clusters]


def marked_groups(values: Floats, groups: Indices, names: list[str]) -> list[str]:
    """Name the group in which each centred column stands out most, if it stands out in any."""
    if not (is_known := groups >= 0).any():
        return [""] * values.shape[1]
    values, groups = values[is_known], groups[is_known]
    sizes, scores = (
        np.bincount(groups)[:, None],
        (values - values.mean(axis=0)) / or_one(values.std(axis=0)),
    )
    shifts = group_means(scores, groups) * len(groups) / or_one(len(groups) - sizes)
    # A small group's mean is uncertain. A marker is high in its group, unless it is far lower.
    sure = np.maximum(np.abs(shifts) - 2 / np.sqrt(or_one(sizes)), 0) * np.where(shifts > 0, 1, 0.5)
    marks = []
    for column, best in enumerate(sure.argmax(axis=0)):
        shift = shifts[best, column] * (sure[best, column] > 0)
        side = "high" if shift > 0 else "low"
        marks.append(f"{side} in {names[best]}" if abs(shift) >= _LEAST_SHIFT else "")
    return marks


def confusions(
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
