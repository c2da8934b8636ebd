"""Extend a fitted sample's graphs to the whole study: each other sample links to drawn ones."""

import numpy as np

from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import row_chunks
from cdmafs._core.graphs import directed_graph, normalize_rows, renumber
from cdmafs._core.records import Study
from cdmafs._core.types import Indices, Sparse
from cdmafs._fit.sampling import Sample
from cdmafs._fuse.targets import FusedTarget
from cdmafs._kernels import neighbors
from cdmafs._system.pools import serial_blas

_LINKS = 3  # that a sample makes if it was not drawn
# Its candidates are the drawn samples that share its nearest centre, and those nearest to that.
_CENTERS, _CANDIDATES, _MOST_MEMBERS = 128, 256, 2048
_ROWS_PER_TASK = 1024


def extend_fused(
    target: FusedTarget, study: Study, sample: Sample, n_threads: int
) -> tuple[Sparse, list[Sparse]]:
    """Return G and the transitions. In G, a sample links as in the weightiest view that has it."""
    n, transitions = study.n_samples, list(target.transitions)
    fused = np.full((n, _LINKS), -1, np.int32)
    for at in np.argsort(-target.view_weights, kind="stable")[::-1]:
        links = _links(study.views[at].rows, sample.coordinates[at], sample.drawn, n, n_threads)
        np.copyto(fused, links, where=links >= 0)
        steps = normalize_rows(directed_graph(links, transitions[at].dtype))
        transitions[at] = renumber(transitions[at], sample.drawn, n) + steps
    # Here a fit's memory peaks, so each array goes as soon as it has served.
    outward = directed_graph(fused, target.graph.dtype)
    del fused, links, steps
    inward, outward = outward.T.tocsr(), outward + renumber(target.graph, sample.drawn, n)
    return outward + inward, transitions


def _links(rows: Indices, points: Indices, drawn: Indices, n: int, n_threads: int) -> Indices:
    """Return the drawn samples that each of a view's other samples links to, and -1 elsewhere."""
    links, is_drawn = np.full((n, _LINKS), -1, np.int32), np.isin(rows, drawn, kind="table")
    with serial_blas():
        nearest = _nearest(points, is_drawn, n_threads)
    links[rows] = np.append(rows[is_drawn], -1).astype(np.int32)[nearest]
    links[drawn] = -1
    return links


def extend_classes(graph: Sparse, labels: Indices, drawn: Indices) -> Sparse:
    """Return the graph of known labels. A sample links to drawn ones of its class, in turn."""
    members = drawn[np.argsort(labels[drawn], kind="stable")].astype(np.int32)
    sizes = np.bincount(labels[drawn] + 1)
    starts, size = (np.cumsum(sizes) - sizes)[labels + 1], np.maximum(sizes, 1)[labels + 1]
    links = np.empty((len(labels), _LINKS), np.int32)
    for link in range(_LINKS):
        is_due = (labels >= 0) & (link < size)
        links[:, link] = np.where(
            is_due, members[starts + (np.arange(len(labels)) + link) % size], -1
        )
    links[drawn] = -1
    return renumber(graph, drawn, len(labels)) + normalize_rows(directed_graph(links, graph.dtype))


def _nearest(points: Indices, is_drawn: np.ndarray, n_threads: int) -> Indices:
    """Return each row's nearest among the drawn rows, through an inverted file."""
    drawn = points[is_drawn].astype(np.float32)
    centers = drawn[np.random.default_rng(0).permutation(len(drawn))[:_CENTERS]]
    nearest = np.empty((len(points), _LINKS), np.int32)

    def assign(rows: slice) -> Indices:
        return (points[rows].astype(np.float32) @ centers.T).argmax(axis=1).astype(np.uint8)

    def search(center: int) -> None:
        near = np.argsort(-drawn @ centers[center], kind="stable")[:_CANDIDATES]
        candidates = np.union1d(near, np.flatnonzero(drawn_cells == center)[:_MOST_MEMBERS])
        members = np.flatnonzero(cells == center)
        for rows in np.array_split(members, -(-len(members) // _ROWS_PER_TASK) or 1):
            products = points[rows].astype(np.float32) @ drawn[candidates].T
            nearest[rows] = np.append(candidates, -1)[neighbors.highest(products, _LINKS, 1)[0]]

    parts = row_chunks(points, _ROWS_PER_TASK * points.shape[1])
    cells = np.concatenate(list(map_threads(assign, parts, n_threads)))
    drawn_cells = cells[is_drawn]
    list(map_threads(search, np.unique(cells).tolist(), n_threads))
    return nearest
