"""Set each hot kernel beside what this machine can do, in arithmetic and in memory bandwidth."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.speed.inputs import cite_seq
from benchmarks.support.isolated import best_time
from cdmafs import Alignment, runtime_info, transition_matrix
from cdmafs._compute.products import times_dense, transpose_times_dense
from cdmafs._compute.workers import Workers
from cdmafs._kernels import columns, entries, neighborhood
from cdmafs._neighbors import nearest_neighbors
from cdmafs._system.pools import serial_blas

# A pair's change of cosine takes 11 operations for each column, and its exponential 22 more.
_OPERATIONS_PER_RISE, _OPERATIONS_PER_EXP = 11, 22


def kernels(n: int) -> Iterator[tuple[str, Callable[[], object], float, float]]:
    """Yield each kernel's name, a call, its operations, and the bytes that it reads and writes."""
    rng, count = np.random.default_rng(0), runtime_info()["n_threads"]
    X, wide = cite_seq(n)[0], rng.random((100, 45 * n), np.float32)
    tall, loadings = (rng.random((size, 64), np.float32) for size in X.shape)
    for name, multiply, thin in (
        ("Sparse view times 64 columns", times_dense, loadings),
        ("Its transpose times 64 columns", transpose_times_dense, tall),
    ):
        yield name, partial(multiply, X, thin, count), 128 * X.nnz, 8 * X.nnz
    ones, fitted = np.ones(X.shape[1]), np.repeat([[-1.0], [1], [0], [1]], wide.shape[1], axis=1)
    yield "Sparse column sums", partial(entries.column_sums, X, count), 4 * X.nnz, 8 * X.nnz
    yield "Sparse row sums", partial(entries.row_sums, X, ones, count), 2 * X.nnz, 8 * X.nnz
    yield "Logarithms", partial(entries.log_ratios, X, np.ones(n), count), 20 * X.nnz, 8 * X.nnz
    yield "Dense column sums", partial(entries.column_sums, wide, count), 4 * wide.size, wide.nbytes
    yield "Z-scores", partial(columns.z_scores, wide, fitted, count), 4 * wide.size, 2 * wide.nbytes
    fit = partial(columns.fit_z_scores, wide, np.full(wide.shape[1], 4.0), count)
    yield "Fitting them", fit, 16 * wide.size, wide.nbytes
    product = partial(transpose_times_dense, wide, tall[: len(wide)], count)
    yield "Dense transpose times 64 columns", product, 128 * wide.size, wide.nbytes
    search = partial(nearest_neighbors, tall, 10, Workers())
    yield "Neighbours in 64 dimensions", search, 64 * n * n, 0

    values = rng.standard_normal((n // 3, 800), np.float32) / 30
    alignment = Alignment(values, transition_matrix(values))
    evaluate = partial(alignment.value_and_grad, np.ones(800))
    yield "Dense alignment and gradient", evaluate, 2 * len(values) * values.size, 0
    panel = values[:, :50] / np.linalg.norm(values[:, :50], axis=1, keepdims=True)
    walks = rng.integers(len(values), size=(300, 7))
    draws = walks[:, 0], walks[:, 1:], 16, rng.random(300)
    gains = partial(neighborhood.gains, (panel, np.ones(len(panel)), None), values, draws, 5, count)
    per_anchor = 800 * (22 * _OPERATIONS_PER_RISE + 16 * _OPERATIONS_PER_EXP) + 2 * panel.size
    yield "A panel's gains", gains, 300 * per_anchor, 0
    truth = rng.integers(len(values), size=600), values[:, :64].copy(), 128
    shortlist, rows = values[:, :16].copy(), (panel, np.ones(len(panel)), None)
    purities = partial(neighborhood.purities, rows, shortlist, truth, 15, count)
    per_anchor = 128 * (16 * (_OPERATIONS_PER_RISE + _OPERATIONS_PER_EXP) + 128) + 2 * panel.size
    yield "A panel's purities", purities, 600 * per_anchor, 0


def share(call: Callable[[], object], operations: float, n_bytes: float, n: int) -> list[str]:
    """Return a kernel's time, its nearest limit and its share. BLAS sets the limits, in turns."""
    side = min(n // 5, 1500)
    square, long = np.ones((side, side), np.float32), np.ones((n, n), np.float32)
    calls = serial_blas()(call), partial(np.matmul, square, square), partial(np.dot, long, long[0])
    turns = [[best_time(one, 3) for one in calls] for _ in range(3 if n > 999 else 1)]
    seconds, for_square, for_long = np.min(turns, axis=0)
    limits = {
        f"arithmetic, {2 * side**3 / for_square / 1e9:.0f} GFLOP/s": (
            operations / (2 * side**3) * for_square
        ),
        f"memory, {long.nbytes / for_long / 1e9:.0f} GB/s": n_bytes / long.nbytes * for_long,
    }
    limit = max(limits, key=limits.__getitem__)
    return [f"{1000 * seconds:.1f}", limit, f"{limits[limit] / seconds:.0%}"]
