"""Products with a view that is reweighted and centred, and never formed."""

from functools import partial

import numpy as np
from scipy.linalg.blas import sger

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._compute.lazy import LazyMatrix, Visited, visit
from cdmafs._compute.products import times_dense, transpose_times_dense
from cdmafs._compute.subspace import whitening
from cdmafs._core.arrays import or_one
from cdmafs._core.groups import center_within, group_means, membership, scatter_of_means
from cdmafs._core.records import Scaled
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._prepare.scaling import in_single_precision


class Centered:
    """A view with weighted columns, then unit rows, and then each batch's mean row removed."""

    def __init__(
        self, view: Scaled, is_used: Mask, batches: Indices | None, n_threads: int
    ) -> None:
        X, _ = in_single_precision(view)
        n, normalizes = X.shape[0], view.is_adaptive
        self._X, self._n_threads, self.shape = X, n_threads, X.shape
        self._batches = batches
        self._groups = groups = np.zeros(n, np.intp) if batches is None else batches
        self._sizes = sizes = np.bincount(groups)
        weights = is_used * (1 if view.emphasis is None else view.emphasis)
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

    def there_and_back(self, loadings: Floats) -> tuple[Floats, Floats]:
        """Return an orthonormal basis of the product with `loadings`, and the transpose times it.

        A lazy view takes one pass for both, and the basis is made orthonormal afterwards.
        """
        n_threads, loadings = self._n_threads, self._start(loadings)
        if not isinstance(self._X, LazyMatrix):
            scores = times_dense(self._X, loadings, n_threads) * self._rows
            basis, _ = _orthonormalize(center_within(scores, self._batches), n_threads)
            return basis, self.transpose_times(basis)
        (back,), scores = self._X.visit("components", partial(_both_ways, loadings), [self._rows])
        back = back - self._sums.T @ group_means(scores, self._groups)
        basis, change = _orthonormalize(center_within(scores, self._batches), n_threads)
        return basis, self._finish((back @ change).astype(np.float32))

    def batch_means(self, loadings: Floats) -> Floats:
        """Return the product that each batch's mean row would give, less the overall mean's."""
        sums = self._sums @ self._start(loadings)
        return sums / self._sizes[:, None] - sums.sum(axis=0) / self.shape[0]

    def _start(self, loadings: Floats) -> Floats:
        """Return what the view as it is stored must be multiplied by."""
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


def _orthonormalize(centered: Floats, n_threads: int) -> tuple[Floats, Floats]:
    """Return orthonormal columns of the same span, and the matrix that makes them of these."""
    first = whitening(centered, n_threads)
    basis = times_dense(centered, first, n_threads)
    # A second round restores the orthogonality that rounding cost the first.
    second = whitening(basis, n_threads)
    return times_dense(basis, second, n_threads), first @ second


def _row_factors(squared_lengths: Floats, normalizes: bool) -> Floats:
    return or_one(squared_lengths) ** -0.5 if normalizes else np.ones_like(squared_lengths)


def _moments(
    weights: Floats, n_groups: int, normalizes: bool, X: Matrix, groups: Indices, n_threads: int
) -> Visited:
    """Return the normalised rows' sums by group and squares by column, and the squared lengths."""
    chunks = Chunks(X, n_threads)
    lengths = chunks.stack(lambda chunk: chunk.row_sums(chunk.values**2, weights))
    rows = _row_factors(lengths, normalizes)

    def moments(chunk: Chunk) -> list[Floats]:
        own = rows[chunk.rows]
        return [chunk.column_sums(chunk.values, own), chunk.column_sums(chunk.values**2, own**2)]

    sums, squares = chunks.sum(moments)
    by_group = sums[None] if n_groups == 1 else membership(groups, n_groups, rows) @ X
    return (by_group, squares), lengths


def _both_ways(loadings: Floats, X: Matrix, rows: Floats, n_threads: int) -> Visited:
    scores = times_dense(X, loadings, n_threads)
    scores *= rows
    return [transpose_times_dense(X, scores * rows, n_threads)], scores
