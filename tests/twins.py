"""Plain NumPy and SciPy versions of each stage: the tests' oracles and the benchmarks' baseline."""

import numpy as np
from scipy import optimize, sparse


def dense(X):
    return X.toarray() if sparse.issparse(X) else np.asarray(X)


def center(M):
    return M - M.mean(axis=0) - M.mean(axis=1, keepdims=True) + M.mean()


def squared_distances(X):
    distances = X @ X.T
    norms = distances.diagonal().copy()
    distances *= -2
    distances += norms
    distances += norms[:, None]
    return distances


def rbf_kernel(X, s, sigma2=1.0):
    exponents = squared_distances(X * s)
    exponents /= -sigma2
    return np.exp(exponents, out=exponents)


class Alignment:
    """The kernel and the gradient as two dense matrix products."""

    def __init__(self, X, graph, sigma2=1.0, normalized=False):
        self.X, self.sigma2, self.normalized = dense(X), sigma2, normalized
        self.C = center(dense(graph).astype(self.X.dtype))
        self.squares = self.X**2

    def value_and_slope(self, s):
        K, C, X = rbf_kernel(self.X, s, self.sigma2), self.C, self.X
        value = np.vdot(C, K)
        if self.normalized:
            centered = center(K)
            norm, graph_norm = np.linalg.norm(centered), np.linalg.norm(C)
            C = (C - value / norm**2 * centered) / (norm * graph_norm)
            value /= norm * graph_norm
        M = np.multiply(C, K, out=K)
        spread = M.sum(axis=1) @ self.squares - np.einsum("ip,ip->p", X, M @ X)
        return value, -2 * spread / self.sigma2

    def value_and_grad(self, s):
        value, slope = self.value_and_slope(s)
        return value, 2 * s * slope


def link_lowest(keys, k):
    """Link each row to its k lowest finite keys, either way, with ties to the lower index."""
    np.fill_diagonal(keys, np.inf)
    kth = np.partition(keys, k - 1, axis=1)[:, [k - 1]]
    below, tied = keys < kth, (keys == kth) & np.isfinite(keys)
    linked = below | (tied & (tied.cumsum(axis=1) <= k - below.sum(axis=1, keepdims=True)))
    return (linked | linked.T).astype(float)


def transition_matrix(X, k=5, weighting="binary"):
    X = dense(X)
    distances, dots = squared_distances(X), X @ X.T
    keys = distances.round(11)
    if np.count_nonzero(X) <= X.size / 2:
        keys[dots == 0] = np.inf
    weights = {"binary": 1, "gaussian": np.exp(-distances), "dot": np.maximum(dots, 0)}[weighting]
    W = link_lowest(keys, k) * weights
    return sparse.csr_array(W / np.maximum(W.sum(axis=1, keepdims=True), 1e-300))


def cross_diffuse(transitions, alpha=0.01, n_steps=20):
    statuses, m = [dense(P) for P in transitions], len(transitions)
    for _ in range(n_steps):
        if m <= 2:
            mixtures = statuses[::-1]
        else:
            total = sum(statuses)
            mixtures = [(total - status) / (m - 1) for status in statuses]
        statuses = [P @ S @ P.T for P, S in zip(transitions, mixtures, strict=True)]
        for status in statuses:
            status[np.diag_indices_from(status)] += alpha
    return sum(statuses) / m


def fused_graph(transitions, k=5, alpha=0.01, n_steps=20):
    fused = cross_diffuse(transitions, alpha, n_steps)
    keys = -(fused + fused.T).round(13)
    keys[keys == 0] = np.inf
    return link_lowest(keys, k)


def unit_rows(X):
    X = dense(X).astype(float)
    return X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1e-300)


def select_by_bisection(X, graph, d):
    """L-BFGS-B inside a bisection on lambda, until d +- 10 weights are 1."""
    alignment, ones = Alignment(X, graph), np.ones(X.shape[1])

    def loss(s, penalty):
        value, gradient = alignment.value_and_grad(s)
        return penalty * s.sum() - value, penalty - gradient

    # Above the largest gradient, every weight falls at the first step.
    low, high = 0.0, alignment.value_and_grad(ones)[1].max()
    for _ in range(20):
        penalty, box = (low + high) / 2, optimize.Bounds(0, 1)
        s = optimize.minimize(loss, ones, (penalty,), "L-BFGS-B", jac=True, bounds=box).x
        count = np.count_nonzero(s == 1)
        if abs(count - d) <= 10:
            break
        low, high = (penalty, high) if count > d else (low, penalty)
    return np.sort(np.lexsort((-alignment.value_and_slope(s)[1], -s))[:d])


def fit_paper(views, d):
    """The published method. Returns each view's selection, and the fused graph."""
    views = [unit_rows(X) for X in views]
    graph = fused_graph([transition_matrix(X) for X in views])
    return [select_by_bisection(X, graph, d) for X in views], graph


def neighbor_kernel(directions, beta):
    """The cosines of unit rows, and the row-normalised kernel Q."""
    cosines = directions @ directions.T
    kernel = np.exp(beta * (cosines - 1)) * (1 - np.eye(len(cosines)))
    return cosines, kernel / kernel.sum(axis=1, keepdims=True)


def neighborhood_gains(panel, values, anchors, neighbors, beta):
    """Each column's exact gain: the change in the mean of log Q over the true neighbours."""

    def likelihood(X):
        _, Q = neighbor_kernel(X / np.linalg.norm(X, axis=1, keepdims=True), beta)
        return np.log(Q[anchors[:, None], neighbors]).mean()

    return np.array([likelihood(np.c_[panel, column]) for column in values.T]) - likelihood(panel)


def neighborhood_purities(panel, values, anchors, embedding, n_nearest, beta):
    """For each column, the kernel's mean of the true similarity over the anchors' nearest."""
    cosines = unit_rows(panel) @ unit_rows(panel).T - 9 * np.eye(len(panel))
    nearest = np.argsort(-cosines[anchors], kind="stable")[:, : min(n_nearest, len(panel) - 1)]
    pairs = anchors[:, None], nearest

    def purity(X):
        weights = neighbor_kernel(unit_rows(X), beta)[1][pairs]
        return np.average((embedding @ embedding.T)[pairs], 1, weights).mean()

    return np.array([purity(np.c_[panel, column]) for column in values.T])
