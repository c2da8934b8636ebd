"""Place the samples by a graph's leading eigenvectors, in time linear in its edges."""

from functools import partial

import numpy as np

from cdmafs._compute.products import times_dense
from cdmafs._compute.subspace import subspace_iteration, whitening
from cdmafs._core.arrays import unit_rows
from cdmafs._core.graphs import normalize_symmetrically
from cdmafs._core.types import Floats, Sparse

_ROUNDS = 6


def embed(graph: Sparse, start: Floats, n_threads: int) -> Floats:
    """Return diffusion coordinates for a symmetric graph, with rows at unit length.

    Each eigenvector is weighted by its eigenvalue squared, so the weakest ones matter little.
    """
    roots = np.sqrt(graph.sum(axis=1, dtype=np.float64))
    trivial = (roots / (np.linalg.norm(roots) or 1)).astype(np.float32)
    step = partial(times_dense, normalize_symmetrically(graph), n_threads=n_threads)

    def orthonormalize(basis: Floats) -> Floats:
        basis -= np.outer(trivial, trivial @ basis)
        return times_dense(basis, whitening(basis, n_threads), n_threads)

    basis = subspace_iteration(lambda basis: step(step(basis)), orthonormalize, start, _ROUNDS)
    eigenvalues, axes = np.linalg.eigh(basis.T @ step(basis))
    coordinates = unit_rows(basis @ (axes * np.maximum(eigenvalues, 0) ** 2))
    return np.pad(coordinates, [(0, 0), (0, start.shape[1] - basis.shape[1])])
