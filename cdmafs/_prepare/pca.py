"""Denoise a view: find its principal components, and judge them against chance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from cdmafs._compute.products import times_dense, transpose_times_dense
from cdmafs._compute.subspace import eigenpairs, principal_axes, random_start
from cdmafs._core.arrays import to_dense, unit_rows
from cdmafs._core.groups import center_within
from cdmafs._core.records import Prepared, Structure
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels.hashing import SKETCH_WIDTH
from cdmafs._kernels.rows import center
from cdmafs._prepare.centered import Centered
from cdmafs._prepare.copies import find_originals
from cdmafs._prepare.scaling import in_single_precision

_MOST_COMPONENTS = 50
# Randomised subspace iteration: this many directions, and rounds after that of the sketch.
_DIRECTIONS, _ROUNDS = SKETCH_WIDTH, 2
# Chance passes the edge by this many of its scale in about one view of a thousand.
_MARGIN = 3
# Large batches differ in their mix of groups by about this share of a component's variance.
_UNEVEN_COMPOSITION = 0.1
# Structure just under the noise edge still shows in the first components, so they always stay.
_LEAST_COMPONENTS = 10


def denoise(view: Prepared, n_threads: int, n_projected: int = 0) -> Prepared:
    """Add a view's duplicate columns, and its principal components within batches.

    Further rows can then be projected on up to `n_projected` of the components.
    """
    sketches = sketch_columns(view, n_threads)
    view = replace(view, originals=find_originals(view, sketches, n_threads))
    structure = _find_structure(view, n_projected, sketches, n_threads)
    if view.is_position:
        structure = _embed_positions(view, structure, n_projected or _MOST_COMPONENTS, n_threads)
    return replace(view, structure=structure)


def sketch_columns(view: Prepared, n_threads: int) -> Floats:
    """Project each column on random vectors. That shows copies, and starts the iteration."""
    X, _ = in_single_precision(view)
    mixing = center_within(random_start(X, _DIRECTIONS, n_threads), view.batches)
    # Principal axes of near-equal size turn with the least rounding error, so they are turned back.
    sizes, axes = principal_axes(mixing, n_threads)
    mixing = times_dense(mixing, axes / np.sqrt(sizes) @ axes.T, n_threads)
    return np.ascontiguousarray(transpose_times_dense(X, mixing, n_threads))


def _find_structure(
    view: Prepared, n_projected: int, sketches: Floats, n_threads: int
) -> Structure:
    matrix, batches = Centered(view, n_threads), view.batches
    scores, sizes, first_loadings = _decompose(matrix, sketches, n_threads)
    degrees = matrix.degrees
    if scores.shape[1] == 0 or degrees == 0 or not matrix.scatter.any():
        return Structure(np.zeros((matrix.shape[0], 1), np.float32), 0.0, 0)

    if batches is not None:
        means = matrix.batch_means(first_loadings(len(sizes)) / sizes)
        scores = scores + _from_composition(means, np.bincount(batches))[batches].astype(np.float32)
    eigenvalues = sizes / degrees
    edge, scale = noise_edge(matrix.scatter / degrees, degrees)
    strength = max(0.0, 1 - (edge + _MARGIN * scale) / eigenvalues[0])

    # Strong components raise the columns' variances, and with them the edge. So it is found again
    # from what they leave, which uncovers weaker ones.
    count = int(np.count_nonzero(eigenvalues > edge))
    strong = first_loadings(count)
    left = np.maximum(matrix.scatter - np.einsum("ij,ij->i", strong, strong), 0)
    if count and left.any():
        edge, scale = noise_edge(left / max(degrees - count, 1), degrees)
    rank = int(np.count_nonzero(eigenvalues > edge + _MARGIN * scale))
    count = max(rank, _LEAST_COMPONENTS)
    noise = left.sum() / degrees / min(degrees, np.count_nonzero(matrix.scatter))
    signal = np.maximum(eigenvalues - noise, 0)[:count]
    # Components without signal are left out. As columns of zeros, they would pass for sparse data.
    weights = np.sqrt(signal[signal > 0] if signal.any() else eigenvalues[:count])
    weights = weights.astype(np.float32)
    coordinates = unit_rows(scores[:, : len(weights)] * weights) * matrix.is_filled[:, None]
    count = min(n_projected, len(weights))
    axes = first_loadings(count) * (weights[:count] / sizes[:count]).astype(np.float32)
    squares = np.square(scores[:, :rank] * weights[:rank]).sum(axis=1)
    return Structure(
        coordinates, strength, rank, squares, matrix.projection(axes) if axes.size else None
    )


def _from_composition(means: Floats, sizes: Indices) -> Floats:
    """Return the part of the batches' mean scores that comes from which samples they hold.

    A batch that is small, or lacks a group, differs from the rest even without a batch effect, and
    centring it would move its samples away from their like. This is the random-effects estimate,
    in which the effects' variance is what the means have beyond that of composition.
    """
    within = 1 / (sizes.sum() - len(sizes))  # the scores have unit length
    composition = within * (_UNEVEN_COMPOSITION + 1 / sizes[:, None])
    effects = np.maximum((np.square(means) - composition).mean(axis=0), 0)
    return means * composition / (composition + effects)


def _decompose(
    matrix: Centered, sketches: Floats, n_threads: int
) -> tuple[Floats, Floats, Callable[[int], Floats]]:
    """Return the leading left singular vectors, their squared values, and a way to the loadings.

    That function gives the first so many right singular vectors, times their values.
    """
    (n, width), loadings = matrix.shape, None
    # Where one side is short, a full basis of it costs less than iterating, and is exact.
    if n <= min(width, 2 * _DIRECTIONS):
        basis, gram = matrix.gram_matrix()
        sizes, axes = eigenpairs(gram)
    else:
        is_narrow = width <= 2 * _DIRECTIONS
        start = np.eye(width, dtype=np.float32) if is_narrow else sketches * matrix.column_weights
        basis, loadings = matrix.leading_subspace(start, 0 if is_narrow else _ROUNDS)
        sizes, axes = principal_axes(loadings, n_threads)
    scores = times_dense(basis, axes[:, :_MOST_COMPONENTS], n_threads)

    def first_loadings(count: int) -> Floats:
        if loadings is None:
            return matrix.transpose_times(scores[:, :count])
        return times_dense(loadings, axes[:, :count], n_threads)

    return scores, sizes[:_MOST_COMPONENTS], first_loadings


def noise_edge(variances: Floats, n: int) -> tuple[float, float]:
    """Return the top eigenvalue of n samples of independent columns, and its Tracy-Widom scale.

    This is what shuffling each column would give, without the shuffling. For column variances v,
    the edge is the minimum of 1 / t + sum(v / (1 - t v)) / n over 0 < t < 1 / max(v).
    """
    unit = variances.max()
    inverses = unit / variances[variances > unit * np.finfo(float).eps]

    def slope(t: float) -> float:
        terms = 1 / (inverses - t)
        return float(t * t * (terms @ terms) / n - 1)

    # The largest column alone makes the slope positive at the upper end.
    t = brentq(slope, 0, 1 - 0.5 / (1 + np.sqrt(n)), rtol=1e-6)
    terms = 1 / (inverses - t)
    scale = np.cbrt((t**-3 + terms @ terms**2 / n) / n**2)
    return float(unit * (1 / t + terms.sum() / n)), float(unit * scale)


def _embed_positions(view: Prepared, structure: Structure, count: int, n_threads: int) -> Structure:
    """Give positions the components of an RBF kernel, approximated by random Fourier features.

    A tissue's layers and regions are smooth functions of the position, but not linear ones.
    """
    points = to_dense(view.values)
    sizes, axes = principal_axes(center(points), n_threads)
    if not len(sizes):
        return structure
    axes *= np.sign((np.power(points @ axes, 3)).sum(axis=0) + np.finfo(float).tiny)
    radius = np.sqrt(sizes.sum() / len(points))
    frequencies = np.random.default_rng(0).standard_normal((len(sizes), 2 * count)) * np.pi / radius
    waves = partial(_waves, axes @ frequencies)
    features = waves(points)
    leading = principal_axes(center(features), n_threads)[1][:, :count]
    project = partial(_project, waves, features.mean(axis=0), leading)
    return replace(structure, coordinates=unit_rows(project(points)), project=project)


def _waves(frequencies: Floats, points: Floats) -> Floats:
    phases = np.einsum("ij,jk->ik", points, frequencies)
    return np.hstack([np.cos(phases), np.sin(phases)])


def _project(waves: partial[Floats], mean: Floats, axes: Floats, points: Matrix) -> Floats:
    # Unlike BLAS, einsum rounds a row alike wherever it stands among the others.
    return np.einsum("ij,jk->ik", waves(to_dense(points)) - mean, axes).astype(np.float32)
