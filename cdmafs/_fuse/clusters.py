"""Find the groups in a graph, for loads, markers and pictures. The selection needs none."""

import numpy as np
from scipy.cluster.vq import vq

from cdmafs._compute.subspace import walk_lazily
from cdmafs._core.arrays import membership, renumbered, unit_rows
from cdmafs._core.graphs import normalize_rows
from cdmafs._core.types import Floats, Indices, Sparse

_PARTS, _PROBES, _STEPS = 64, 32, 16


def embed(graph: Sparse, n_threads: int) -> Floats:
    """Place the samples of a symmetric graph so that those whose walks end alike lie close."""
    start = np.random.default_rng(0).standard_normal((graph.shape[0], _PROBES), np.float32)
    return unit_rows(walk_lazily(normalize_rows(graph), start, _STEPS, n_threads))


def find_clusters(graph: Sparse, n_threads: int) -> Indices:
    """Return each sample's cluster in a graph, numbered from the largest.

    The samples are cut into small parts by where their walks end. Parts then merge, the most
    tightly linked first, for as long as that raises the modularity.
    """
    graph = (graph + graph.T).maximum(0)
    points, centers = embed(graph, n_threads), [0]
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
