"""The default in plain NumPy, formula by formula as docs/defaults.md gives it.

It takes complete views without batches or copied columns, of up to 64 samples, where the library's
iterations are exact. It ends with the forward selection, which the RBF relaxation seldom overturns.
"""

import numpy as np
from scipy.linalg import orth
from scipy.optimize import minimize_scalar

from tests.twins import center, link_lowest, squared_distances, unit_rows


def log_counts(X):
    shares = X / X.sum(axis=1, keepdims=True)
    variances = np.maximum(shares.var(axis=0), (shares**2).mean(axis=0) / X.shape[1])
    ratios = X / (X @ (shares.mean(axis=0) / variances))[:, None]
    return np.log1p(ratios / ratios[X > 0].mean())


def log_intensities(X):
    logs = np.log(np.maximum(X, np.where(X > 0, X, np.inf).min(axis=0)))
    logs -= logs.mean(axis=0)
    loadings = logs.mean(axis=1)
    return logs - np.outer(loadings, np.clip(loadings @ logs / (loadings @ loadings), 0, 1))


def prepare(X, kind):
    """The scaled values, the columns' weights in the PCA, and whether they are sparse counts."""
    filled = (X != 0).mean(axis=0)
    Y = {"counts": log_counts, "intensities": log_intensities, "measurements": np.asarray}[kind](X)
    if kind == "counts" and filled.mean() <= 2 / 3:
        root_idf = np.sqrt(np.log1p(1 / filled))
        return unit_rows(Y * root_idf * (np.log(2) / Y.std(axis=0)) ** filled), root_idf, True
    Y = Y - Y.mean(axis=0)
    limits = 6 * np.abs(Y).mean(axis=0) / filled
    Y = Y.clip(-limits, limits)
    return unit_rows((Y - Y.mean(axis=0)) / Y.std(axis=0) * np.sqrt(filled)), 1, False


def noise_edge(variances, n):
    """The largest eigenvalue of independent columns, with its margin and without."""

    def bound(t):
        return 1 / t + np.sum(variances / (1 - t * variances)) / n

    ends = np.array([1e-6, 1 - 1e-6]) / variances.max()
    t = minimize_scalar(bound, bounds=ends, options={"xatol": 1e-9 * ends[1]}).x
    scale = np.cbrt((t**-3 + np.sum((variances / (1 - t * variances)) ** 3) / n) / n**2)
    return bound(t) + 3 * scale, bound(t)


def denoise(X, weights, is_counts):
    """The coordinates, the strength, and the count of components above the noise."""
    X, n = unit_rows(X * weights), len(X) - 1
    mean, variances = unit_rows(X.mean(axis=0, keepdims=True)), X.var(axis=0, ddof=1)
    X = X - is_counts * X @ mean.T @ mean
    U, sizes, V = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    eigenvalues = sizes[:50] ** 2 / n
    with_margin, edge = noise_edge(variances, n)
    n_strong = np.count_nonzero(eigenvalues > edge)
    left = np.maximum(variances - eigenvalues[:n_strong] @ V[:n_strong] ** 2, 0)
    rank = np.count_nonzero(eigenvalues > noise_edge(left * n / (n - n_strong), n)[0])
    signal = (eigenvalues - left.sum() / min(n, len(left)))[: max(rank, 10)]
    signal = signal[signal > 0]
    coordinates = unit_rows(U[:, : len(signal)] * np.sqrt(signal))
    return coordinates, max(0, 1 - with_margin / eigenvalues[0]), rank


def walk(Z, rank):
    deviations = np.maximum(Z.std(axis=0), Z.std(axis=0)[: max(rank, 1)].min())
    links = link_lowest(squared_distances(unit_rows(Z / np.sqrt(deviations))), min(7, len(Z) // 10))
    return links / links.sum(axis=1, keepdims=True)


def leading_root(square):
    sizes, axes = np.linalg.eigh(square)
    kept = np.flatnonzero(sizes > 1e-6 * sizes.max())[::-1][:48]
    return axes[:, kept] * np.sqrt(sizes[kept])


def fuse(coordinates, walks, weights):
    """G, for two views."""
    consensus = np.average(walks, axis=0, weights=weights)
    walks = [w * P + (1 - w) * consensus for P, w in zip(walks, weights, strict=True)]
    basis = np.hstack(coordinates)
    for _ in range(2):
        basis = np.average(walks, axis=0, weights=weights) @ (basis - basis.mean(axis=0))
    basis = orth(basis - basis.mean(axis=0))
    small = [basis.T @ P @ basis for P in walks]
    statuses, identity = [(P + P.T) / 2 for P in small], np.eye(basis.shape[1])
    for _ in range(6):
        statuses = [P @ S @ P.T + identity for P, S in zip(small, statuses[::-1], strict=True)]
    points = unit_rows(basis @ leading_root(np.average(statuses, 0, weights) - identity))
    return link_lowest(-points @ points.T, round(0.08 * len(points)))


def target(graph, coordinates, weights):
    """The factors F of the target F F', and the view that each column comes from, or -1."""
    centered = [Z - Z.mean(axis=0) for Z in coordinates]
    own = [
        leading_root(Z @ Z.T) / np.linalg.norm(Z, 2) * w**0.25
        for Z, w in zip(centered, weights, strict=True)
    ]
    scales = (graph.sum(axis=1) + 1) ** -0.5
    shared = leading_root(center(graph * scales * scales[:, None]))
    shared /= np.linalg.norm(shared.T @ shared) ** 0.5
    return np.hstack([0.75 * shared, 0.25 * np.hstack(own)]), np.repeat(
        [-1, 0, 1], [part.shape[1] for part in (shared, *own)]
    )


def select(X, F, is_signal, own_share, d, is_counts):
    X = X - X.mean(axis=0)
    overlaps, scatter, sizes = (X.T @ F) ** 2, (X**2).sum(axis=0), (F**2).sum(axis=0)
    best = -np.log1p(-(overlaps / scatter[:, None] / sizes).max(axis=0))
    chance = 2 * np.log(overlaps.size) * (1 / len(X) + ~is_signal * own_share / (2 * X.shape[1]))
    kept = np.clip(best / chance - 1, 0.01, 1)
    shares = overlaps @ kept / scatter
    relevance = scatter * (shares + is_counts * 0.4 * np.mean(sizes * kept))
    left, order = list(np.flatnonzero(shares >= 0.5 * np.sort(shares)[-d])), []

    def alignment(column):
        chosen = X[:, [*order, column]]
        return relevance[[*order, column]].sum() / np.linalg.norm(chosen.T @ chosen)

    while len(order) < d:
        order.append(max(left, key=alignment))
        left.remove(order[-1])
    return order


def fit(views, kinds, d):
    """Each of two views' columns in the order of their selection, the weights, and G."""
    prepared = list(map(prepare, views, kinds))
    coordinates, strengths, ranks = zip(*(denoise(*view) for view in prepared), strict=True)
    weights = np.minimum(2 * np.square(strengths) / max(strengths) ** 2, 1)
    graph = fuse(coordinates, list(map(walk, coordinates, ranks)), weights)
    F, owners = target(graph, coordinates, weights)
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    is_signal, orders = places < np.append(ranks, 0)[owners], []
    for view, (X, _, is_counts) in enumerate(prepared):
        emphasis, share = 1 + (is_signal & (owners != view)), weights[view] / weights.sum()
        orders.append(select(X, F * emphasis, is_signal, share, d, is_counts))
    return orders, weights, graph
