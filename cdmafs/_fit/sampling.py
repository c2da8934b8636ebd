"""Draw a sample of a large study that covers rare kinds too, and link the other samples to it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.moments import is_mostly_empty, used_columns
from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import row_chunks, unit_rows
from cdmafs._core.graphs import coarsen, directed_graph, normalize_rows
from cdmafs._core.records import Prepared, Study, View
from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse
from cdmafs._fit.preparation import scale_filled_rows
from cdmafs._fit.route import Route
from cdmafs._fit.settings import Settings
from cdmafs._kernels import neighbors
from cdmafs._kernels.neighbors import highest
from cdmafs._prepare.pca import denoise
from cdmafs._system.pools import serial_blas

_COMPONENTS = 32
# Coordinates are whole numbers, and rows have this length. So they take a byte each, and their dot
# products are exact in float32, in whatever order they are summed.
_LENGTH, _EMPTY = 127, -128
# A row's density is a kernel's sum over this many reference rows. The kernel's bandwidth is the
# typical squared distance to this many nearest of them.
_REFERENCES, _NEAREST = 1024, 10
# In each view, this share of the sample is dealt out evenly to the batches, and to the labels.
_RESERVED_SHARE = 0.1
_VALUES_PER_TASK = 2**13
LINKS = 3  # that a sample makes if it was not fitted
# Its candidates are the fitted samples that share its nearest centre, and those nearest to that.
_CENTERS, _CANDIDATES, _MOST_MEMBERS = 128, 256, 2048
_ROWS_PER_TASK = 1024


@dataclass(frozen=True)
class Places:
    """Where a view's rows lie in its principal components. Nearly empty ones have no place."""

    samples: Indices  # in the caller's numbers
    points: Indices


def draw_sample(study: Study, settings: Settings, route: Route) -> tuple[Study, list[Places]]:
    """Draw samples in inverse proportion to their density, and load them, in two passes."""
    n, n_threads, places = study.n_samples, settings.scheduler.n_threads, []
    if n > (size := route.most_samples):
        rng, weights = np.random.default_rng(settings.seed), np.zeros(n, np.float32)
        for view, scaling in zip(study.views, settings.scaling, strict=True):
            points = _place_rows(view, scaling, n_threads)
            rows = view.rows
            if not (is_placed := points[:, 0] != _EMPTY).all():
                points, rows = points[is_placed], rows[is_placed]
            places.append(Places(study.order[rows].astype(np.int32), points))
            rarity = 1 / _densities(points, rng, n_threads)
            uniform = route.uniform_share
            weights[rows] += uniform + (1 - uniform) * rarity / rarity.mean(dtype=np.float64)
        # The lowest keys are a weighted sample without replacement (Efraimidis and Spirakis).
        keys = rng.standard_exponential(n, np.float32) / np.maximum(weights, 1e-30)
        order, is_drawn = np.argsort(keys, kind="stable"), np.zeros(n, bool)
        for groups in _strata(study):
            is_drawn[order[_firsts(groups[order], _RESERVED_SHARE * size)]] = True
        is_drawn[order[~is_drawn[order]][: max(size - int(is_drawn.sum()), 0)]] = True
        study = keep_samples(study, is_drawn)
    return replace(study, views=[view.loaded() for view in study.views]), places


def keep_samples(study: Study, is_kept: Mask) -> Study:
    """Keep these samples. In a given graph, each of the others is merged into the nearest."""
    graph = None if study.graph is None else coarsen(study.graph, np.flatnonzero(is_kept))
    return replace(replace(study, graph=None).among(is_kept), graph=graph)


def places_of(view: Prepared, study: Study) -> Places:
    """Place the rows of a view that has been denoised."""
    return Places(study.order[view.rows], _rounded(view.structure.coordinates))


def _place_rows(view: View, scaling: str | None, n_threads: int) -> Indices:
    """Return each row's coordinates in its pilot's components. They do not depend on the chunks."""
    values, pilot = view.values, view.pilot or replace(view, batches=None, covariates=None)
    nowhere, columns = np.zeros((values.shape[0], 1), np.int8), None
    if len(pilot.rows) < 2:
        return nowhere
    if is_mostly_empty(pilot.values):
        columns = np.flatnonzero(used_columns(pilot.values, n_threads))
        pilot = replace(pilot, values=pilot.values[:, columns])
    scaled, is_empty = scale_filled_rows(pilot, scaling, n_threads)
    scale, project = scaled.recipe, denoise(scaled, n_threads, _COMPONENTS).structure.project
    if project is None:
        return nowhere

    def place(block: Matrix, n_threads: int) -> Visited:
        block = block if columns is None else block[:, columns]
        points = _rounded(project(scale(block, n_threads)))
        if is_empty:
            points[is_empty(block), 0] = _EMPTY
        return (), points

    return visit(values, "placing", place, n_threads)[1]


def _rounded(coordinates: Floats) -> Indices:
    return np.rint(_LENGTH * unit_rows(coordinates)).astype(np.int8)


def _densities(points: Indices, rng: np.random.Generator, n_threads: int) -> Floats:
    references = points[rng.permutation(len(points))[:_REFERENCES]].astype(np.float32).T
    count = min(_NEAREST + 1, references.shape[1])
    nearest = highest(references.T @ references, count, n_threads)[1][:, -1]
    # Among rows of one length, half the squared distance is _LENGTH^2 less the dot product.
    precision = np.float32(1 / max(_LENGTH**2 - float(np.median(nearest)), _LENGTH))

    def measure(rows: slice) -> Floats:
        kernel = points[rows].astype(np.float32) @ references
        kernel -= _LENGTH**2
        kernel *= precision
        return 1 + np.exp(kernel.clip(-50, 0, out=kernel), out=kernel).sum(axis=1)

    parts = row_chunks(points, _VALUES_PER_TASK)
    return np.concatenate(list(map_threads(measure, parts, n_threads)))


def _strata(study: Study) -> Iterator[Indices]:
    """Yield groupings of the samples, in which -1 is no group. Each group must be covered."""
    for view in study.views:
        own = np.full(study.n_samples, -1, np.int32)
        own[view.rows] = 0 if view.batches is None else view.batches
        yield own
        if study.labels is not None:
            yield np.where(own < 0, -1, study.labels)


def _firsts(groups: Indices, total: float) -> Indices:
    """Return the positions of the first few of each group: at least two, and `total` in all."""
    sizes = np.bincount(groups + 1)
    count = max(2, int(total) // max(int(np.count_nonzero(sizes[1:])), 1))
    ranks = np.arange(count)
    places = (np.cumsum(sizes)[:-1, None] + ranks)[ranks < sizes[1:, None]]
    return np.argsort(groups, kind="stable")[places]


def link_by_place(places: Places, fitted: Indices, n: int, n_threads: int) -> Indices:
    """Return the fitted samples that each of a view's other samples links to, and -1 elsewhere."""
    links, samples = np.full((n, LINKS), -1, np.int32), places.samples
    if (is_fitted := np.isin(samples, fitted, kind="table")).any():
        with serial_blas():
            nearest = _nearest(places.points, is_fitted, n_threads)
        links[samples] = np.append(samples[is_fitted], -1).astype(np.int32)[nearest]
    links[fitted] = -1
    return links


def link_by_class(labels: Indices, fitted: Indices, dtype: np.dtype) -> Sparse:
    """Link each labelled sample that was not fitted to fitted ones of its class, in turn."""
    members = fitted[np.argsort(labels[fitted], kind="stable")].astype(np.int32)
    sizes = np.bincount(labels[fitted] + 1, minlength=labels.max() + 2)
    starts, size = (np.cumsum(sizes) - sizes)[labels + 1], sizes[labels + 1]
    links = np.empty((len(labels), LINKS), np.int32)
    for link in range(LINKS):
        turns = starts + (np.arange(len(labels)) + link) % np.maximum(size, 1)
        is_linked = (labels >= 0) & (link < size)
        links[:, link] = np.where(is_linked, members.take(turns, mode="clip"), -1)
    links[fitted] = -1
    return normalize_rows(directed_graph(links, dtype))


def _nearest(points: Indices, is_drawn: Mask, n_threads: int) -> Indices:
    """Return each row's nearest among the drawn rows, through an inverted file."""
    drawn = points[is_drawn].astype(np.float32)
    centers = drawn[np.random.default_rng(0).permutation(len(drawn))[:_CENTERS]]
    nearest = np.empty((len(points), LINKS), np.int32)

    def assign(rows: slice) -> Indices:
        return (points[rows].astype(np.float32) @ centers.T).argmax(axis=1).astype(np.uint8)

    def search(center: int) -> None:
        near = np.argsort(-drawn @ centers[center], kind="stable")[:_CANDIDATES]
        candidates = np.union1d(near, np.flatnonzero(drawn_cells == center)[:_MOST_MEMBERS])
        members = np.flatnonzero(cells == center)
        for rows in np.array_split(members, -(-len(members) // _ROWS_PER_TASK) or 1):
            products = points[rows].astype(np.float32) @ drawn[candidates].T
            nearest[rows] = np.append(candidates, -1)[neighbors.highest(products, LINKS, 1)[0]]

    parts = row_chunks(points, _ROWS_PER_TASK * points.shape[1])
    cells = np.concatenate(list(map_threads(assign, parts, n_threads)))
    drawn_cells = cells[is_drawn]
    list(map_threads(search, np.unique(cells).tolist(), n_threads))
    return nearest
