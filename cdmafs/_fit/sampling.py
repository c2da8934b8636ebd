"""Draw, from a large study, a sample that covers rare kinds as well as common ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cdmafs._compute.workers import map_threads
from cdmafs._core.arrays import density, row_chunks
from cdmafs._core.records import Study, View
from cdmafs._core.types import Floats, Indices
from cdmafs._input.views import sample_size
from cdmafs._prepare.pilot import LENGTH, place_rows
from cdmafs._prepare.recipes import Recipe
from cdmafs._system.pools import serial_blas

# A row's density is a kernel's sum over this many reference rows. The kernel's bandwidth is the
# typical squared distance to this many nearest of them.
_REFERENCES, _NEAREST = 1024, 10
# In each view, this share of the sample is dealt out evenly to the batches, and to the labels.
_RESERVED_SHARE = 0.1
_VALUES_PER_TASK = 2**13


@dataclass(frozen=True)
class Sample:
    """The part of a study that is fitted."""

    study: Study  # of the drawn samples alone, in memory
    drawn: Indices  # their numbers in the whole study, ascending
    coordinates: list[Indices]  # of each row of each whole view; none if the study was in memory


def draw_sample(
    study: Study, recipes: Sequence[Recipe], labels: Indices | None, seed: int, n_threads: int
) -> Sample:
    """Draw samples in inverse proportion to their density, and fetch them, in two passes."""
    n, pilots = study.n_samples, [view.pilot for view in study.views if view.pilot]
    if not pilots:
        return Sample(study, np.arange(n), [])
    size = sample_size(sum(density(p.values) * p.values.shape[1] for p in pilots if len(p.rows)))
    rng, weights, coordinates = np.random.default_rng(seed), np.zeros(n, np.float32), []
    with serial_blas():
        for view, recipe in zip(study.views, recipes, strict=True):
            coordinates.append(place_rows(view, recipe, n_threads))
            rarity = 1 / _densities(coordinates[-1], rng, n_threads)
            weights[view.rows] += rarity / rarity.mean(dtype=np.float64)
    # The lowest of these keys are a weighted sample without replacement (Efraimidis and Spirakis).
    keys = rng.standard_exponential(n, np.float32) / np.maximum(weights, 1e-30)
    order, is_drawn = np.argsort(keys, kind="stable"), np.zeros(n, bool)
    for groups in _strata(study, labels):
        is_drawn[order[_firsts(groups[order], _RESERVED_SHARE * size)]] = True
    is_drawn[order[~is_drawn[order]][: max(size - int(is_drawn.sum()), 0)]] = True
    drawn = np.flatnonzero(is_drawn)
    views = [_fetch(view, is_drawn[view.rows], drawn) for view in study.views]
    return Sample(Study(views, len(drawn), np.arange(len(drawn)), None), drawn, coordinates)


def _densities(points: Indices, rng: np.random.Generator, n_threads: int) -> Floats:
    references = points[rng.permutation(len(points))[:_REFERENCES]].astype(np.float32).T
    nearest = np.sort(references.T @ references)[:, -min(_NEAREST + 1, references.shape[1])]
    # Among rows of one length, half the squared distance is LENGTH^2 less the dot product.
    precision = np.float32(1 / max(LENGTH**2 - np.median(nearest), LENGTH))

    def measure(rows: slice) -> Floats:
        kernel = points[rows].astype(np.float32) @ references
        kernel -= LENGTH**2
        kernel *= precision
        return 1 + np.exp(kernel.clip(-50, 0, out=kernel), out=kernel).sum(axis=1)

    return np.concatenate(
        list(map_threads(measure, row_chunks(points, _VALUES_PER_TASK), n_threads))
    )


def _strata(study: Study, labels: Indices | None) -> Iterator[Indices]:
    """Yield groupings of the samples, in which -1 is no group. Each group must be covered."""
    for view in study.views:
        own = np.full(study.n_samples, -1, np.int32)
        own[view.rows] = 0 if view.batches is None else view.batches
        yield own
        if labels is not None:
            yield np.where(own < 0, -1, labels)


def _firsts(groups: Indices, total: float) -> Indices:
    """Return the positions of the first few of each group: at least two, and `total` in all."""
    sizes = np.bincount(groups + 1)
    count = max(2, int(total) // max(int(np.count_nonzero(sizes[1:])), 1))
    ranks = np.arange(count)
    places = (np.cumsum(sizes)[:-1, None] + ranks)[ranks < sizes[1:, None]]
    return np.argsort(groups, kind="stable")[places]


def _fetch(view: View, is_drawn: np.ndarray, drawn: Indices) -> View:
    own, values = view.among(np.flatnonzero(is_drawn)), view.values[is_drawn].load("fetching")
    return replace(own, values=values, rows=np.searchsorted(drawn, own.rows), pilot=None)
