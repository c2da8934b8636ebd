"""Orthonormal bases, and the leading eigenvectors of a graph."""

import numpy as np

from cdmafs._compute.products import inner_products, times_dense
from cdmafs._core.groups import center_within
from cdmafs._core.types import Floats, Sparse

# Smaller squared lengths than this share of the largest are float32's rounding error.
_ROUNDING = 1e-6
_ROUNDS = 3


def principal_axes(tall: Floats, n_threads: int) -> tuple[Floats, Floats]:
    """Return the non-zero eigenvalues of tall' tall, largest first, and their eigenvectors."""
    sizes, axes = np.linalg.eigh(inner_products(tall, tall, n_threads))
    kept = np.flatnonzero(sizes > _ROUNDING * sizes.max(initial=0))[::-1]
    return sizes[kept], axes[:, kept]


def centered_basis(tall: Floats, n_threads: int, most: int | None = None) -> Floats:
    """Return orthonormal columns, of mean zero, that span a matrix's largest directions."""
    tall = center(tall)
    return times_dense(tall, whitening(tall, n_threads)[:, :most], n_threads)


def whitening(tall: Floats, n_threads: int) -> Floats:
    """Return the matrix that turns these columns into orthonormal ones, the largest first."""
    sizes, axes = principal_axes(tall, n_threads)
    return axes / np.sqrt(sizes)


def center(tall: Floats) -> Floats:
    """Subtract each column's mean."""
    return center_within(tall, None)


def factorize(graph: Sparse, start: Floats, rank: int, n_threads: int) -> Floats:
    """Return F such that F F' is the leading positive part of the centred, symmetric graph.

    It takes a fixed number of products from `start`, so the time is linear in the edges.
    """
    product = start
    for _ in range(_ROUNDS + 1):
        basis = centered_basis(product, n_threads)
        product = times_dense(graph, basis, n_threads)
    return times_dense(
        basis, positive_root(inner_products(basis, product, n_threads), rank), n_threads
    )


def positive_root(square: Floats, rank: int) -> Floats:
    """Return R such that R R' holds a small symmetric matrix's largest positive eigenvalues."""
    sizes, axes = np.linalg.eigh(square)
    kept = np.flatnonzero(sizes > _ROUNDING * np.abs(sizes).max(initial=0))[::-1][:rank]
    return axes[:, kept] * np.sqrt(sizes[kept])
