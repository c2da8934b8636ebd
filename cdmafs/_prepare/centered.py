"""Products with a view that is reweighted and centred, and never formed."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg.blas import sger

from cdmafs._compute.products import map_rows, times_dense, transpose_times_dense
from cdmafs._compute.subspace import subspace_iteration, whitening
from cdmafs._core.arrays import or_one, to_sparse
from cdmafs._core.groups import membership, scatter_of_means
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Floats, Matrix
from cdmafs._kernels.entries import column_sums, row_sums
from cdmafs._kernels.rows import center
from cdmafs._prepare.scaling import in_single_precision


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
        self.degrees = view.degrees
        explained = scatter_of_means(self._sums, sizes)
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
        basis = self._orthonormalize(self.times(start))
        basis = subspace_iteration(self._gram_times, self._orthonormalize, basis, n_rounds)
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
        return partial(_project, self.column_weights[:, 0] ** 2, folded, mean)

    def times(self, loadings: Floats) -> Floats:
        """Multiply by a thin matrix. The product is yet to be centred."""
        return times_dense(self._X, self._fold_weights(loadings), self._n_threads) * self._rows

    def _gram_times(self, scores: Floats) -> Floats:
        """Return `times(transpose_times(scores))`, with one pass over the wide matrix between."""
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


def _project(squared_weights: Floats, loadings: Floats, mean: Floats, rows: Matrix) -> Floats:
    # Unlike BLAS, the sparse product rounds a row alike wherever it stands among the others.
    rows = to_sparse(rows, np.float32)
    lengths = np.sqrt(or_one(row_sums(rows, squared_weights, 1, squares=True))).astype(np.float32)
    return times_dense(rows, loadings, 1) / lengths[:, None] - mean
