"""The method's stages, for use on their own. None of them rescales its input."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cdmafs._alignment import Normalized, Pairs, Unnormalized
from cdmafs._compute.packing import pack, tile_pairs
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import store_by_density
from cdmafs._core.graphs import normalize_rows
from cdmafs._core.types import Floats, Matrix, Sparse
from cdmafs._fuse.fusion import Diffusion
from cdmafs._input.keywords import check_choice, check_count, check_number, check_threads
from cdmafs._input.values import check_graph, check_magnitude, check_matrix
from cdmafs._kernels.diffusion import chained_columns, swept_matrix
from cdmafs._kernels.pairs import kernel_matrix
from cdmafs._neighbors import WEIGHTINGS, neighbor_graph, weigh_edges
from cdmafs._system.limits import require_bytes
from cdmafs._system.pools import count_threads, serial_blas


def transition_matrix(
    X: Any,
    n_neighbors: int = 5,
    weighting: str = "binary",
    *,
    sigma2: float = 1.0,
    n_threads: int | None = None,
) -> Sparse:
    """Return the random walk on a view's nearest-neighbour graph.

    Two samples are linked if either is among the other's nearest; ties go to the lower index. An
    all-zero row has no links, nor have two rows whose dot product is 0 in a view that is at least
    half zeros.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n_samples, n_features)
    n_neighbors : int, default=5
    weighting : {"binary", "gaussian", "dot"}, default="binary"
        A link weighs 1, exp(-distance^2 / sigma2), or the dot product where that is positive.
    sigma2 : float, default=1.0
    n_threads : int, optional

    Returns
    -------
    transitions : sparse array of shape (n_samples, n_samples)
        The diagonal is zero, and each row that has a link sums to 1.

    Examples
    --------
    >>> from cdmafs import transition_matrix
    >>> transition_matrix([[1.0], [2.0], [4.0]], n_neighbors=1).toarray()
    array([[0. , 1. , 0. ],
           [0.5, 0. , 0.5],
           [0. , 1. , 0. ]])
    """
    n_neighbors = check_count("n_neighbors", n_neighbors)
    check_choice("weighting", weighting, WEIGHTINGS)
    sigma2, view = check_number("sigma2", sigma2), _read_view(X)
    workers = Workers(check_threads(n_threads))
    graph = neighbor_graph(view, n_neighbors, workers)
    return normalize_rows(weigh_edges(view, graph, weighting, sigma2, workers.n_threads))


def cross_diffuse(
    transitions: Sequence[Any],
    alpha: float = 0.01,
    n_steps: int = 20,
    *,
    n_threads: int | None = None,
) -> Floats:
    """Return the cross-diffused matrix P*.

    Each view's status matrix starts as its transition matrix P. A step replaces it by
    P (mean of the other views' status matrices) P' + alpha I, and P* is their final mean.

    Parameters
    ----------
    transitions : list of arrays or sparse matrices of shape (n_samples, n_samples)
        One for each view. A single view diffuses with itself.
    alpha : float, default=0.01
    n_steps : int, default=20
    n_threads : int, optional

    Returns
    -------
    fused : ndarray of shape (n_samples, n_samples)
        In float32 if every input is, and otherwise in float64.

    Examples
    --------
    >>> from cdmafs import cross_diffuse
    >>> swap = [[0.0, 1.0], [1.0, 0.0]]
    >>> cross_diffuse([swap, swap], alpha=0.25, n_steps=2)
    array([[0.5, 1. ],
           [1. , 0.5]])
    """
    alpha = check_number("alpha", alpha, allow_zero=True)
    n_steps = check_count("n_steps", n_steps, minimum=0)
    n_threads = count_threads(check_threads(n_threads))
    if not isinstance(transitions, Sequence) or not transitions:
        raise ValueError("transitions must be a list with one matrix for each view.")
    walks: list[Sparse] = []
    for view, matrix in enumerate(transitions):
        n = walks[0].shape[0] if walks else None
        walks.append(check_graph(matrix, n, f"transitions[{view}]"))
    dtype = np.result_type(*(walk.dtype for walk in walks))
    walks = [walk.astype(dtype, copy=False) for walk in walks]
    diffusion = Diffusion.of(walks, np.ones(len(walks)), alpha, n_steps)
    n_arrays = 1 if diffusion.is_chain else len(walks) + 1
    require_bytes(n_arrays * walks[0].shape[0] ** 2 * dtype.itemsize, "cross_diffuse")
    if diffusion.is_chain:
        return chained_columns(diffusion, 0, walks[0].shape[0], n_threads).T
    return swept_matrix(diffusion, n_threads).copy()


def rbf_kernel(X: Any, s: Any, sigma2: float = 1.0, *, n_threads: int | None = None) -> Floats:
    """Return K, where ``K_ij = exp(-|diag(s) (x_i - x_j)|^2 / sigma2)``.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n_samples, n_features)
    s : array of shape (n_features,)
    sigma2 : float, default=1.0
    n_threads : int, optional

    Returns
    -------
    K : ndarray of shape (n_samples, n_samples)
        In float32 if `X` is, and otherwise in float64.

    Examples
    --------
    >>> from cdmafs import rbf_kernel
    >>> rbf_kernel([[0.0, 5.0], [1.0, 9.0]], s=[1, 0]).round(3)
    array([[1.   , 0.368],
           [0.368, 1.   ]])
    """
    view, n_threads = _read_view(X), count_threads(check_threads(n_threads))
    weights = _read_weights(s, view.shape[1]) ** 2 / check_number("sigma2", sigma2)
    require_bytes(view.shape[0] ** 2 * view.dtype.itemsize, "rbf_kernel")
    packed = pack(view)
    with serial_blas():
        return kernel_matrix(packed.weigh(weights, n_threads), tile_pairs(packed), n_threads)


class Alignment:
    """Tr(HGH K(s)): the centred alignment of a view's RBF kernel with a graph G.

    H is the centring matrix, and K(s) is `rbf_kernel(X, s, sigma2)`. No n x n array is formed.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n_samples, n_features)
    graph : array or sparse matrix of shape (n_samples, n_samples)
        Its symmetric part is G.
    sigma2 : float, default=1.0
    normalized : bool, default=False
        Divide by the Frobenius norms of HGH and HKH. The result is 0 where either is.
    n_threads : int, optional

    Examples
    --------
    >>> import numpy as np
    >>> from cdmafs import Alignment
    >>> X = [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]]
    >>> pairs = np.kron(np.eye(2), np.ones((2, 2)))
    >>> value, gradient = Alignment(X, pairs).value_and_grad([1.0, 1.0])
    >>> round(value, 3), gradient.round(3)
    (1.729, array([ 2.013, -0.93 ]))
    """

    def __init__(
        self,
        X: Any,
        graph: Any,
        sigma2: float = 1.0,
        normalized: bool = False,
        n_threads: int | None = None,
    ) -> None:
        sigma2, view = check_number("sigma2", sigma2), _read_view(X)
        workers = Workers(check_threads(n_threads))
        graph = check_graph(graph, view.shape[0]).astype(np.float64, copy=False)
        objective = Normalized if normalized else Unnormalized
        with serial_blas():
            pairs = Pairs(pack(view), (graph + graph.T) / 2, workers)
        self._objective = objective(pairs, sigma2)
        self._width = view.shape[1]

    def value_and_grad(self, s: Any) -> tuple[float, Floats]:
        """Return the alignment at `s`, and its gradient in `s`, of shape (n_features,)."""
        s = _read_weights(s, self._width)
        with serial_blas():
            value, slope = self._objective.value_and_slope(s * s)
        return value, 2 * s * slope


def _read_view(X: Any) -> Matrix:
    view = check_matrix(X, "X")
    check_magnitude(view, view.dtype, "X")
    return store_by_density(view, view.dtype)


def _read_weights(s: Any, width: int) -> Floats:
    weights = np.asarray(s)
    if weights.shape != (width,):
        raise ValueError(f"s has shape {weights.shape}, but X has {width} features. Give one each.")
    if weights.dtype.kind not in "biuf" or not np.isfinite(weights).all():
        raise ValueError("s must hold finite real numbers.")
    return weights.astype(np.float64)
