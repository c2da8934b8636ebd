"""Draw, from a large study, a sample that covers rare kinds as well as common ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cdmafs._compute.lazy import Visited, visit
from cdmafs._compute.moments import is_mostly_empty, used_columns
from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import row_chunks, unit_rows
from cdmafs._core.graphs import coarsen
from cdmafs._core.records import Prepared, Study, View
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._fit.preparation import scale_filled_rows
from cdmafs._fit.settings import Settings
from cdmafs._kernels.neighbors import highest
from cdmafs._prepare.pca import denoise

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


@dataclass(frozen=True)
class Places:
    """Where a view's rows lie in its principal components. Nearly empty ones have no place."""

    samples: Indices  # in the caller's numbers
    points: Indices


def draw_sample(study: Study, settings: Settings, size: int) -> tuple[Study, list[Places]]:
    """Draw samples in inverse proportion to their density, and load them, in two passes."""
    n, n_threads, places = study.n_samples, settings.scheduler.n_threads, []
    if n > size:
        rng, weights = np.random.default_rng(settings.seed), np.zeros(n, np.float32)
        for view, scaling in zip(study.views, settings.scaling, strict=True):
            points = _place_rows(view, scaling, n_threads)
            rows = view.rows
            if not (is_placed := points[:, 0] != _EMPTY).all():
                points, rows = points[is_placed], rows[is_placed]
            places.append(Places(study.order[rows].astype(np.int32), points))
            rarity = 1 / _densities(points, rng, n_threads)
            weights[rows] += rarity / rarity.mean(dtype=np.float64)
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
