"""Products with a view that is reweighted and centred, and never formed."""

from functools import partial

import numpy as np
from scipy.linalg.blas import sger

from cdmafs._compute.chunks import Chunks
from cdmafs._compute.lazy import LazyMatrix, Visited, visit
from cdmafs._compute.moments import column_sums
from cdmafs._compute.products import times_dense, transpose_times_dense
from cdmafs._compute.subspace import subspace_iteration, whitening
from cdmafs._core.arrays import or_one
from cdmafs._core.groups import center_within, group_means, membership, scatter_of_means
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._prepare.scaling import in_single_precision


class Centered:
    """A view with weighted columns, then unit rows, and then each batch's mean row removed."""

    def __init__(self, view: Prepared, n_threads: int) -> None:
        X, _ = in_single_precision(view)
        n, normalizes = X.shape[0], view.is_normalized
        self._X, self._n_threads, self.shape = X, n_threads, X.shape
        self._batches = batches = view.batches
        self._groups = groups = np.zeros(n, np.intp) if batches is None else batches
        self._sizes = sizes = np.bincount(groups)
        weights = view.pca_weights * (view.is_original & (view.status != Status.CONSTANT))
        self._columns = weights.astype(np.float32)[:, None]
        function = partial(_moments, weights**2, len(sizes), normalizes)
        (self._sums, squares), lengths = visit(X, "row lengths", function, n_threads, groups)
        self._rows = _row_factors(lengths, normalizes)[:, None]
        self.is_filled = lengths > 0
        self.degrees = n - len(sizes)
        #: Each column's sum of squares about its means.
        self.scatter = np.maximum(squares - scatter_of_means(self._sums, sizes), 0) * weights**2
        # Even at unit length, deeper rows of counts lie nearer to the mean row, which would make
        # depth a component. Removing that direction takes it out.
        total = self._sums.sum(axis=0) * weights
        scale = np.sqrt(view.depth_removal) / (np.linalg.norm(total) or 1)
        self._depth = (scale * total).astype(np.float32)

    def transpose_times(self, scores: Floats) -> Floats:
        """Multiply the transpose by a thin matrix that is centred. The view must be in memory."""
        return self._finish(transpose_times_dense(self._X, scores * self._rows, self._n_threads))

    def leading_subspace(self, start: Floats, n_rounds: int) -> tuple[Floats, Floats]:
        """Return a basis of the leading left singular vectors, and the transpose times it."""
        if isinstance(self._X, LazyMatrix):
            for _ in range(n_rounds):
                basis, start = self._lazy_power_step(start)
            return basis, start
        basis = subspace_iteration(
            lambda basis: self._times(self.transpose_times(basis)),
            lambda scores: self._orthonormalize(scores)[0],
            self._orthonormalize(self._times(start))[0],
            n_rounds - 1,
        )
        return basis, self.transpose_times(basis)

    def batch_means(self, loadings: Floats) -> Floats:
        """Return the product that each batch's mean row would give, less the overall mean's."""
        sums = self._sums @ self._fold_weights(loadings)
        return sums / self._sizes[:, None] - sums.sum(axis=0) / self.shape[0]

    def _times(self, loadings: Floats) -> Floats:
        return times_dense(self._X, self._fold_weights(loadings), self._n_threads) * self._rows

    def _lazy_power_step(self, loadings: Floats) -> tuple[Floats, Floats]:
        """Take both products in one pass, and make the basis orthonormal afterwards."""
        step = partial(_both_ways, self._fold_weights(loadings))
        (back,), scores = self._X.visit("components", step, [self._rows])
        back = back - self._sums.T @ group_means(scores, self._groups)
        basis, change = self._orthonormalize(scores)
        return basis, self._finish((back @ change).astype(np.float32))

    def _orthonormalize(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return an orthonormal basis of the centred scores, and the matrix that makes it."""
        centered, n_threads = center_within(scores, self._batches), self._n_threads
        first = whitening(centered, n_threads)
        basis = times_dense(centered, first, n_threads)
        # A second round restores the orthogonality that rounding cost the first.
        second = whitening(basis, n_threads)
        return times_dense(basis, second, n_threads), first @ second

    def _fold_weights(self, loadings: Floats) -> Floats:
        """Fold the column weights into the right-hand factor, so that the view is not copied."""
        loadings = self._remove_depth(np.array(loadings, np.float32, order="C"))
        loadings *= self._columns
        return loadings

    def _finish(self, product: Floats) -> Floats:
        product *= self._columns
        return self._remove_depth(product)

    def _remove_depth(self, thin: Floats) -> Floats:
        """Project the mean row's direction out, in place where the layout allows."""
        if not (self._depth.any() and thin.size):
            return thin
        return sger(-1, self._depth @ thin, self._depth, a=thin.T, overwrite_a=True).T


def _row_factors(squared_lengths: Floats, normalizes: bool) -> Floats:
    return or_one(squared_lengths) ** -0.5 if normalizes else np.ones_like(squared_lengths)


def _moments(
    weights: Floats, n_groups: int, normalizes: bool, X: Matrix, groups: Indices, n_threads: int
) -> Visited:
    """Return the normalised rows' sums by group and squares by column, and the squared lengths."""
    lengths = Chunks(X, n_threads).stack(lambda chunk: chunk.row_sums(chunk.values**2, weights))
    rows = _row_factors(lengths, normalizes)
    sums, squares = column_sums(X, n_threads, rows)
    by_group = sums[None] if n_groups == 1 else membership(groups, n_groups, rows) @ X
    return (by_group, squares), lengths


def _both_ways(loadings: Floats, X: Matrix, rows: Floats, n_threads: int) -> Visited:
    scores = times_dense(X, loadings, n_threads)
    scores *= rows
    return [transpose_times_dense(X, scores * rows, n_threads)], scores
