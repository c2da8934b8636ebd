"""Denoise a view: find its principal components, and judge them against chance."""

import numpy as np

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._compute.products import times_dense, transpose_times_dense
from cdmafs._compute.subspace import centered_basis, principal_axes
from cdmafs._core.arrays import or_one, unit_rows
from cdmafs._core.records import Scaled, Structure
from cdmafs._core.types import Floats, Mask
from cdmafs._prepare.copies import find_originals
from cdmafs._prepare.noise import noise_edge
from cdmafs._prepare.scaling import in_single_precision

_MOST_COMPONENTS = 50
# Structure just under the noise edge still leans on the first components, so they always stay.
_LEAST_COMPONENTS = 10
# Randomised subspace iteration: this many directions, and passes over the view in each direction.
_DIRECTIONS, _ROUNDS = 64, 4
# Chance passes the edge by this many of its scale in about one view of a thousand.
_MARGIN = 3


def find_structure(view: Scaled, n_threads: int) -> Structure:
    """Return a view's denoised coordinates, and the strength of its structure."""
    originals = find_originals(view.values, view.varies, n_threads)
    matrix = _Centered(view, view.varies & (originals == np.arange(len(originals))), n_threads)
    scores, loadings = _decompose(matrix, n_threads)
    degrees = view.values.shape[0] - 1
    if scores.shape[1] == 0 or not matrix.scatter.any():
        return Structure(np.zeros((degrees + 1, 1), np.float32), 0.0, originals)

    explained = np.square(loadings, out=loadings)
    eigenvalues = explained.sum(axis=0, dtype=np.float64) / degrees
    edge, scale = noise_edge(matrix.scatter / degrees, degrees)
    strength = max(0.0, 1 - (edge + _MARGIN * scale) / eigenvalues[0])

    # Strong components raise the columns' variances, and with them the edge. So it is found again
    # from what they leave, which uncovers weaker ones.
    count = int(np.count_nonzero(eigenvalues > edge))
    left = np.maximum(matrix.scatter - explained[:, :count].sum(axis=1), 0)
    if left.any():
        edge, _ = noise_edge(left / max(degrees - count, 1), degrees)
    count = max(int(np.count_nonzero(eigenvalues > edge)), _LEAST_COMPONENTS)
    noise = left.sum() / degrees / min(degrees, np.count_nonzero(matrix.scatter))
    signal = np.maximum(eigenvalues - noise, 0)[:count]
    weights = np.sqrt(signal if signal.any() else eigenvalues[:count]).astype(np.float32)
    coordinates = unit_rows(scores[:, :count] * weights) * matrix.is_filled[:, None]
    return Structure(coordinates, strength, originals)


class _Centered:
    """A view with weighted columns, unit rows and then centred columns, which is never formed."""

    def __init__(self, view: Scaled, is_used: Mask, n_threads: int) -> None:
        X, _ = in_single_precision(view)
        self._n_threads = n_threads
        self._X, self.shape = X, X.shape
        weights = is_used * (1 if view.emphasis is None else view.emphasis)
        self._columns = weights.astype(np.float32)[:, None]
        chunks = Chunks(X, n_threads)
        squares = chunks.stack(lambda chunk: chunk.row_sums(chunk.values**2, weights**2))
        self.is_filled = squares > 0
        rows = np.ones_like(squares) if view.emphasis is None else or_one(squares) ** -0.5
        self._rows = rows[:, None]

        def moments(chunk: Chunk) -> list[Floats]:
            own = rows[chunk.rows]
            return [
                chunk.column_sums(chunk.values, own),
                chunk.column_sums(chunk.values**2, own**2),
            ]

        sums, squares = chunks.sum(moments) * [weights, weights**2]
        #: Each column's sum of squares about its mean.
        self.scatter = np.maximum(squares - sums**2 / X.shape[0], 0)
        # Even at unit length, deeper rows of counts lie nearer to the mean row, which would make
        # depth a component. Removing that direction takes it out.
        size = np.linalg.norm(sums) or 1
        self._depth = (np.sqrt(view.depth_removal) * sums / size).astype(np.float32)
        self._row_depths = times_dense(X, self._columns * self._depth[:, None], n_threads)

    def times(self, loadings: Floats) -> Floats:
        """Multiply by a thin matrix. The result is yet to be centred."""
        product = times_dense(self._X, loadings * self._columns, self._n_threads)
        return (product - self._row_depths * (self._depth @ loadings)) * self._rows

    def transpose_times(self, scores: Floats) -> Floats:
        """Multiply the transpose by a thin matrix whose columns are centred."""
        product = transpose_times_dense(self._X, scores * self._rows, self._n_threads)
        product *= self._columns
        if self._depth.any():
            product -= self._depth[:, None] * (self._depth @ product)
        return product


def _decompose(matrix: _Centered, n_threads: int) -> tuple[Floats, Floats]:
    """Return the leading left singular vectors, and the right ones times the singular values."""
    n, width = matrix.shape
    # Where one side is short, a full basis of it costs less than iterating, and is exact.
    is_short = min(n, width) <= 2 * _DIRECTIONS
    if is_short:
        identity = np.eye(min(n, width), dtype=np.float32)
        span = identity if n <= width else matrix.times(identity)
    else:
        # A fixed start among the columns makes the result independent of the rows' order.
        span = matrix.times(
            np.random.default_rng(0).standard_normal((width, _DIRECTIONS), np.float32)
        )
        for _ in range(_ROUNDS - 1):
            span = matrix.times(matrix.transpose_times(centered_basis(span, n_threads)))
    # The second call restores the orthogonality that rounding cost the first.
    basis = centered_basis(centered_basis(span, n_threads), n_threads)
    loadings = matrix.transpose_times(basis)
    axes = principal_axes(loadings, n_threads)[1][:, :_MOST_COMPONENTS]
    return times_dense(basis, axes, n_threads), times_dense(loadings, axes, n_threads)
