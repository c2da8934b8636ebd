"""Place the samples by a graph's leading eigenvectors, in time linear in its edges."""

import numpy as np
from scipy import sparse

from cdmafs._compute.products import times_dense
from cdmafs._core.arrays import unit_rows
from cdmafs._core.types import Floats, Sparse

_ROUNDS = 6


def embed(graph: Sparse, start: Floats, n_threads: int) -> Floats:
    """Return diffusion coordinates for a symmetric graph, with rows at unit length.

    Each eigenvector is weighted by its eigenvalue squared, so the weakest ones matter little.
    """
    walk, basis = _iterate(graph, start, n_threads)
    eigenvalues, axes = np.linalg.eigh(basis.T @ times_dense(walk, basis, n_threads))
    return unit_rows(basis @ (axes * np.maximum(eigenvalues, 0) ** 2))


def _iterate(graph: Sparse, start: Floats, n_threads: int) -> tuple[Sparse, Floats]:
    """Return D^-1/2 graph D^-1/2, and a basis of its leading non-trivial eigenvectors.

    The rounds of subspace iteration are fixed in number. That is enough for a span, and costs the
    same for any spectrum.
    """
    roots = np.sqrt(graph.sum(axis=1, dtype=np.float64))
    inverse = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0).astype(np.float32)
    entries = graph.data * inverse[graph.indices] * np.repeat(inverse, np.diff(graph.indptr))
    walk = sparse.csr_array((entries, graph.indices, graph.indptr), graph.shape, dtype=np.float32)
    trivial = (roots / (np.linalg.norm(roots) or 1)).astype(np.float32)
    basis = start.astype(np.float32)
    for _ in range(_ROUNDS):
        basis = times_dense(walk, times_dense(walk, basis, n_threads), n_threads)
        basis -= np.outer(trivial, trivial @ basis)
        basis = _orthonormalize(basis)
    return walk, basis


def _orthonormalize(basis: Floats) -> Floats:
    """Order the directions by rising size, and leave those lost in rounding error at zero.

    Unlike `whitening`, this keeps the number of columns, which is the embedding's dimension.
    """
    sizes, axes = np.linalg.eigh((basis.T @ basis).astype(np.float64))
    is_real = sizes > max(1e-6 * sizes[-1], 1e-10)
    return basis @ (axes * is_real / np.sqrt(np.where(is_real, sizes, 1))).astype(np.float32)
