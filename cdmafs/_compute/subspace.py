"""Orthonormal bases, principal axes, and the starts and steps of iterations that find them."""

from collections.abc import Callable

import numpy as np

from cdmafs._compute.products import inner_products, map_rows, times_dense, transpose_times_dense
from cdmafs._core.arrays import or_one
from cdmafs._core.types import Floats, Matrix, Sparse
from cdmafs._kernels.entries import log_ratios
from cdmafs._kernels.rows import center

# Smaller squared lengths than this share of the largest are float32's rounding error.
_ROUNDING = 1e-6
_KEYS = 16  # the numbers that identify a row or a column


def principal_axes(tall: Floats, n_threads: int) -> tuple[Floats, Floats]:
    """Return the non-zero eigenvalues of tall' tall, largest first, and their eigenvectors."""
    return eigenpairs(inner_products(tall, tall, n_threads))


def eigenpairs(gram: Floats) -> tuple[Floats, Floats]:
    """Return a Gram matrix's non-zero eigenvalues, largest first, and their eigenvectors."""
    sizes, axes = np.linalg.eigh(gram)
    kept = np.flatnonzero(sizes > _ROUNDING * sizes.max(initial=0))[::-1]
    return sizes[kept], axes[:, kept]


def centered_basis(tall: Floats, n_threads: int, most: int | None = None) -> Floats:
    """Return orthonormal columns, of mean zero, that span a matrix's largest directions."""
    tall = center(tall, n_threads)
    return times_dense(tall, whitening(tall, n_threads)[:, :most], n_threads)


def whitening(tall: Floats, n_threads: int) -> Floats:
    """Return the matrix that turns these columns into orthonormal ones, the largest first."""
    sizes, axes = principal_axes(tall, n_threads)
    return axes / np.sqrt(sizes)


def in_basis(graph: Sparse, basis: Floats, n_threads: int) -> Floats:
    """Return basis' graph basis."""
    return inner_products(basis, times_dense(graph, basis, n_threads), n_threads)


def positive_root(square: Floats, rank: int) -> Floats:
    """Return R such that R R' holds a small symmetric matrix's largest positive eigenvalues."""
    sizes, axes = np.linalg.eigh(square)
    kept = np.flatnonzero(sizes > _ROUNDING * np.abs(sizes).max(initial=0))[::-1][:rank]
    return axes[:, kept] * np.sqrt(sizes[kept])


def random_start(X: Matrix, width: int, n_threads: int) -> Floats:
    """Return a pseudo-random matrix in which each row depends on X's row, and not on its place.

    What a few rounds of iteration find depends on their start. From this one, it is the same in any
    order of X's rows or columns. Sums pass from rows to columns and back, as in colour refinement,
    and so tell apart all rows that differ.
    """
    keys = times_dense(X, np.ones((X.shape[1], 1), np.float32), n_threads)
    keys = transpose_times_dense(X, _waves(keys, _KEYS, n_threads), n_threads)
    keys = times_dense(X, _waves(keys, _KEYS, n_threads), n_threads)
    if len(np.unique(keys[:, 0])) < min(len(keys), 2 * width):  # only chance breaks this symmetry
        return np.random.default_rng(0).standard_normal((len(keys), width), np.float32)
    return _waves(keys, width, n_threads)


def _waves(points: Floats, width: int, n_threads: int) -> Floats:
    """Return random Fourier features of the points' standardised coordinates, in float32."""
    rng, (n, count) = np.random.default_rng(0), points.shape
    frequencies = rng.standard_normal((count, width)).astype(np.float32)
    offsets = (2 * np.pi * rng.random(width)).astype(np.float32)
    points, waves = np.ascontiguousarray(points), np.empty((n, width), np.float32)

    def average(values: Callable[[slice], Floats]) -> Floats:
        sums = map_rows(lambda at: np.ones(at.stop - at.start) @ values(at), points, n_threads)
        return (np.sum(sums, axis=0) / n).astype(np.float32)

    mean = average(points.__getitem__)
    deviations = or_one(average(lambda rows: np.abs(points[rows] - mean)))

    def write(rows: slice) -> None:
        scores = (points[rows] - mean) / deviations
        tamed = log_ratios(scores.reshape(1, -1), np.ones(1), 1)  # of their heavy tails
        np.sin(tamed.reshape(scores.shape) @ frequencies + offsets, out=waves[rows])

    map_rows(write, waves, n_threads)
    return waves


def walk_lazily(step: Sparse, points: Floats, n_steps: int, n_threads: int) -> Floats:
    """Average the points over random walks that stay in place half of the time."""
    for _ in range(n_steps):
        points = (points + times_dense(step, points, n_threads)) / 2
    return points
