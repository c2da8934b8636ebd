"""Measure the loads that an assay limits, in the labels or else in the graph's clusters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.cluster.vq import vq

from cdmafs._assay import Assay
from cdmafs._compute.products import times_dense
from cdmafs._core.arrays import unit_rows
from cdmafs._core.graphs import normalize_rows
from cdmafs._core.groups import membership, renumbered
from cdmafs._core.records import Prepared, Study
from cdmafs._core.types import Budget, Floats, Indices, Mask, Sparse
from cdmafs._fuse.targets import Target
from cdmafs._prepare.recipes import holds_counts
from cdmafs._select.limits import measure_loads

_PARTS, _PROBES, _STEPS = 64, 32, 16


def with_loads(
    target: Target,
    whole: Study,
    are_used: Sequence[Mask],
    budgets: Sequence[Sequence[Budget]],
    assay: Assay,
) -> list[Prepared]:
    """Add the loads to the views that are searched. With labels, every sample counts."""
    views, is_limited = list(target.views), assay.max_load or assay.max_feature_load
    searched = [
        at
        for at in range(len(views))
        if any(row[at] and (assay.budget or row[at] != len(are_used[at])) for row in budgets)
    ]
    counted = [at for at in searched if holds_counts(views[at])]
    if searched and not counted and (is_limited or assay.technology == "imaging"):
        view = views[searched[0]]
        raise ValueError(
            f"{'A load' if is_limited else 'An imaging assay'} needs counts, but view "
            f"{view.name!r} holds {view.recipe.form if view.recipe else 'scaled values'}. "
            'Pass raw counts, and scaling="counts" if they are not recognised.'
        )
    if not is_limited:
        return views
    groups = find_clusters(target.walk, target.n_threads) if whole.labels is None else whole.labels
    for at in counted:
        source = views[at].source if whole.labels is None else whole.views[at]
        loads = measure_loads(source, views[at].recipe.form, groups[source.rows], target.n_threads)
        views[at] = replace(
            views[at], loads=loads if whole.labels is None else loads[:, are_used[at]]
        )
    return views


def find_clusters(graph: Sparse, n_threads: int) -> Indices:
    """Return each sample's cluster in a graph, numbered from the largest.

    The samples are cut into small parts by where their walks end. Parts then merge, the most
    tightly linked first, for as long as that raises the modularity.
    """
    graph, rng = (graph + graph.T).maximum(0), np.random.default_rng(0)
    step = normalize_rows(graph)
    points: Floats = rng.standard_normal((graph.shape[0], _PROBES), np.float32)
    for _ in range(_STEPS):
        points = (points + times_dense(step, points, n_threads)) / 2
    points, centers = unit_rows(points), [0]
    nearness = points @ points[0]
    for _ in range(min(_PARTS, len(points) // 5) - 1):  # the farthest first, so rare kinds get one
        centers.append(int(nearness.argmin()))
        np.maximum(nearness, points @ points[centers[-1]], out=nearness)
    parts = renumbered(vq(points, points[centers])[0])
    merge, owners = membership(parts, parts.max() + 1), np.arange(parts.max() + 1)
    links = (merge @ graph @ merge.T).toarray().astype(np.float64)
    while True:
        degrees = links.sum(axis=1)
        ratios = np.triu(links, 1) * degrees.sum() / np.maximum(np.outer(degrees, degrees), 1e-300)
        first, second = np.unravel_index(ratios.argmax(), ratios.shape)
        if ratios[first, second] <= 1:
            break
        links[first] += links[second]
        links[:, first] += links[:, second]
        links[second], links[:, second], owners[owners == second] = 0, 0, first
    clusters = renumbered(owners[parts])
    return np.argsort(np.argsort(-np.bincount(clusters), kind="stable"))[clusters]
