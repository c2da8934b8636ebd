"""Denoise a view: find its principal components, and judge them against chance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import sger
from scipy.optimize import brentq

from cdmafs._compute.products import map_rows, times_dense, transpose_times_dense
from cdmafs._compute.subspace import eigenpairs, principal_axes, random_start, whitening
from cdmafs._core import arrays
from cdmafs._core.arrays import center_within, membership, or_one, to_dense, unit_rows
from cdmafs._core.records import Prepared, Status, Structure
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._kernels.entries import column_sums, row_sums
from cdmafs._kernels.hashing import SKETCH_WIDTH
from cdmafs._kernels.rows import center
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


class Centered:
    """A view with weighted columns, then unit rows, and then its batches and covariates removed."""

    def __init__(self, view: Prepared, n_threads: int) -> None:
        X, _ = in_single_precision(view)
        n, normalizes = X.shape[0], view.is_normalized
        self._X, self._n_threads, self.shape = X, n_threads, X.shape
        batches, plainly = view.batches, partial(center, n_threads=n_threads)
        self._residuals = view.residuals if view.has_nuisance else plainly
        groups = np.zeros(n, np.intp) if batches is None else batches
        self._sizes = sizes = np.bincount(groups)
        weights = view.pca_weights * (view.is_original & (view.status != Status.CONSTANT))
        self.column_weights = weights.astype(np.float32)[:, None]
        lengths = row_sums(X, weights**2, n_threads, squares=True).astype(np.float32)
        rows = or_one(lengths) ** -0.5 if normalizes else np.ones_like(lengths)
        sums, squares = column_sums(X, n_threads, rows)
        self._sums = sums[None] if batches is None else membership(groups, len(sizes), rows) @ X
        self._rows = rows[:, None]
        self.is_filled = lengths > 0
        explained = arrays.scatter_of_means(self._sums, sizes)
        if view.covariates is not None:
            products = transpose_times_dense(X, view.covariate_basis() * self._rows, n_threads)
            explained += np.square(products).sum(axis=1)
        #: Each column's residual sum of squares.
        self.scatter = np.maximum(squares - explained, 0) * weights**2
        # Even at unit length, deeper rows of counts lie nearer to the mean row, which would make
        # depth a component. Removing that direction takes it out.
        total = self._sums.sum(axis=0) * weights
        scale = view.is_sparse_counts / (np.linalg.norm(total) or 1)
        self._depth = (scale * total).astype(np.float32)
        # Each row's place along that direction.
        self._depths = np.zeros((n, 1), np.float32)
        if scale:
            self._depths[:, 0] = rows * row_sums(X, self._depth * weights, n_threads)

    def transpose_times(self, scores: Floats) -> Floats:
        """Multiply the transpose by a thin matrix that is centred."""
        product = transpose_times_dense(self._X, scores * self._rows, self._n_threads)
        product *= self.column_weights
        return self._remove_depth(product)

    def leading_subspace(self, start: Floats, n_rounds: int) -> tuple[Floats, Floats]:
        """Return a basis of the leading left singular vectors, and the transpose times it.

        `start` is a guess at the right ones.
        """
        product = times_dense(self._X, self._fold_weights(start), self._n_threads)
        basis = self._orthonormalize(product * self._rows)
        for _ in range(n_rounds):
            basis = self._orthonormalize(self._gram_times(basis))
        basis = self._orthonormalize(basis)  # restores the orthogonality that rounding cost
        return basis, self.transpose_times(basis)

    def gram_matrix(self) -> tuple[Floats, Floats]:
        """Return a basis of all centred vectors, and the view times its transpose in that basis."""
        X, weights = self._X, self.column_weights[:, 0]

        def products(columns: slice) -> Matrix:
            part = X[:, columns] * weights[columns]
            return part @ part.T

        if sparse.issparse(X):
            gram = products(slice(None)).toarray().astype(np.float64)
        else:
            gram = np.sum(map_rows(products, X.T, self._n_threads), axis=0, dtype=np.float64)
        gram = gram * self._rows * self._rows.T - self._depths @ self._depths.T
        basis = self._orthonormalize(np.eye(X.shape[0], dtype=np.float32))
        return basis, basis.T @ gram @ basis

    def batch_means(self, loadings: Floats) -> Floats:
        """Return the product that each batch's mean row would give, less the overall mean's."""
        sums = self._sums @ self._fold_weights(loadings)
        return sums / self._sizes[:, None] - sums.sum(axis=0) / self.shape[0]

    def projection(self, loadings: Floats) -> Callable[[Matrix], Floats]:
        """Return the product with `loadings`, as a function of a normalised view's further rows."""
        folded = self._fold_weights(loadings)
        mean = (self._sums.sum(axis=0) @ folded / self.shape[0]).astype(np.float32)
        squared_weights = self.column_weights[:, 0] ** 2

        def project(rows: Matrix) -> Floats:
            # Unlike BLAS, the sparse product rounds a row alike wherever it stands among others.
            rows = arrays.to_sparse(rows, np.float32)
            lengths = np.sqrt(or_one(row_sums(rows, squared_weights, 1, squares=True)))
            return times_dense(rows, folded, 1) / lengths.astype(np.float32)[:, None] - mean

        return project

    def _gram_times(self, scores: Floats) -> Floats:
        """Multiply by the transpose and by the view, with one pass over the wide matrix between."""
        wide = transpose_times_dense(self._X, scores * self._rows, self._n_threads)
        wide *= self.column_weights**2
        product = times_dense(self._X, wide, self._n_threads) * self._rows
        return product - self._depths * (self._depths.T @ scores)

    def _orthonormalize(self, scores: Floats) -> Floats:
        """Return an orthonormal basis of the centred scores."""
        basis = self._residuals(scores)
        return times_dense(basis, whitening(basis, self._n_threads), self._n_threads)

    def _fold_weights(self, loadings: Floats) -> Floats:
        """Fold the column weights into the right-hand factor, so that the view is not copied."""
        loadings = self._remove_depth(np.array(loadings, np.float32, order="C"))
        loadings *= self.column_weights
        return loadings

    def _remove_depth(self, thin: Floats) -> Floats:
        """Project the mean row's direction out, in place where the layout allows."""
        if not (self._depth.any() and thin.size):
            return thin
        return sger(-1, self._depth @ thin, self._depth, a=thin.T, overwrite_a=True).T


def denoise(view: Prepared, n_threads: int, n_projected: int = 0) -> Prepared:
    """Add a view's duplicate columns, and its principal components within batches.

    Further rows can then be projected on up to `n_projected` of the components.
    """
    sketches = sketch_columns(view, n_threads)
    view = replace(view, originals=find_originals(view, sketches, n_threads))
    structure = _analyse(view, n_projected, sketches, n_threads)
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


def _analyse(view: Prepared, n_projected: int, sketches: Floats, n_threads: int) -> Structure:
    matrix, batches, degrees = Centered(view, n_threads), view.batches, view.degrees
    scores, sizes, first_loadings = _decompose(matrix, sketches, n_threads)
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
    project = matrix.projection(axes) if axes.size else None
    return Structure(coordinates, strength, rank, squares, project)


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


def _decompose(matrix: Centered, sketches: Floats, n_threads: int) -> tuple[Floats, Floats, Any]:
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
    radius, rng = np.sqrt(sizes.sum() / len(points)), np.random.default_rng(0)
    frequencies = axes @ (rng.standard_normal((len(sizes), 2 * count)) * np.pi / radius)

    def waves(rows: Matrix) -> Floats:
        # Unlike BLAS, einsum rounds a row alike wherever it stands among the others.
        phases = np.einsum("ij,jk->ik", to_dense(rows), frequencies)
        return np.hstack([np.cos(phases), np.sin(phases)])

    mean = (features := waves(points)).mean(axis=0)
    leading = principal_axes(center(features), n_threads)[1][:, :count]

    def project(rows: Matrix) -> Floats:
        return np.einsum("ij,jk->ik", waves(rows) - mean, leading).astype(np.float32)

    return replace(structure, coordinates=unit_rows(project(points)), project=project)
