"""Extend a fit's graphs to all samples: each that was not fitted links to some that were."""

import numpy as np

from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import row_chunks
from cdmafs._core.graphs import directed_graph, normalize_rows, renumber
from cdmafs._core.records import Study
from cdmafs._core.types import Indices, Mask, Sparse
from cdmafs._fit.pipeline import Fit
from cdmafs._fit.sampling import Places
from cdmafs._kernels import neighbors
from cdmafs._system.pools import serial_blas

_LINKS = 3  # that a sample makes if it was not fitted
# Its candidates are the fitted samples that share its nearest centre, and those nearest to that.
_CENTERS, _CANDIDATES, _MOST_MEMBERS = 128, 256, 2048
_ROWS_PER_TASK = 1024


def extend_graphs(fit: Fit, study: Study) -> tuple[Sparse, list[Sparse] | None]:
    """Return `graph_` and `transitions_`. In G, a sample links as in its weightiest view."""
    n, fitted, target = study.n_samples, fit.fitted.order, fit.target
    if study.graph is not None:
        return renumber(study.graph, study.order, n), None
    graph = renumber(target.graph, fitted, n)
    if study.labels is not None:
        if len(fitted) < n:
            graph += _class_links(study.labels[np.argsort(study.order)], fitted, graph.dtype)
        return graph, None
    walks = map(normalize_rows, fit.walks) if fit.route.graph == "walk" else fit.walks
    transitions = [renumber(walk, fitted, n) for walk in walks]
    if not fit.places:
        return graph, transitions
    fused = np.full((n, _LINKS), -1, np.int32)
    for at in np.argsort(-target.view_weights, kind="stable")[::-1]:
        links = _links(fit.places[at], fitted, n, target.n_threads)
        np.copyto(fused, links, where=links >= 0)
        transitions[at] += normalize_rows(directed_graph(links, transitions[at].dtype))
    # Here a fit's memory peaks, so each array goes as soon as it has served.
    outward = directed_graph(fused, graph.dtype)
    del fused, links
    if fit.route.graph == "walk":
        return graph + normalize_rows(outward), transitions
    inward, outward = outward.T.tocsr(), outward + graph
    return outward + inward, transitions


def _links(places: Places, fitted: Indices, n: int, n_threads: int) -> Indices:
    """Return the fitted samples that each of a view's other samples links to, and -1 elsewhere."""
    links, samples = np.full((n, _LINKS), -1, np.int32), places.samples
    if (is_fitted := np.isin(samples, fitted, kind="table")).any():
        with serial_blas():
            nearest = _nearest(places.points, is_fitted, n_threads)
        links[samples] = np.append(samples[is_fitted], -1).astype(np.int32)[nearest]
    links[fitted] = -1
    return links


def _class_links(labels: Indices, fitted: Indices, dtype: np.dtype) -> Sparse:
    """Link each labelled sample that was not fitted to fitted ones of its class, in turn."""
    members = fitted[np.argsort(labels[fitted], kind="stable")].astype(np.int32)
    sizes = np.bincount(labels[fitted] + 1, minlength=labels.max() + 2)
    starts, size = (np.cumsum(sizes) - sizes)[labels + 1], sizes[labels + 1]
    links = np.empty((len(labels), _LINKS), np.int32)
    for link in range(_LINKS):
        turns = starts + (np.arange(len(labels)) + link) % np.maximum(size, 1)
        is_linked = (labels >= 0) & (link < size)
        links[:, link] = np.where(is_linked, members.take(turns, mode="clip"), -1)
    links[fitted] = -1
    return normalize_rows(directed_graph(links, dtype))


def _nearest(points: Indices, is_drawn: Mask, n_threads: int) -> Indices:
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
