"""Multi-view unsupervised feature selection from a factorisation of the text view."""

from dataclasses import dataclass
from itertools import repeat

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import safe_sparse_dot

from cdmafs._core.types import Matrix, Sparse
from cdmafs.baselines import _base
from cdmafs.baselines._base import IterativeBaseline, Steps, reweighted_ridge, row_lengths

# The regulariser of each local kernel regression, beside a kernel whose diagonal is 1.
_LOCAL_RIDGE = 1.0


@dataclass(eq=False, repr=False, kw_only=True)
class MVUFS(IterativeBaseline):
    """Keep the features that predict the first view's topics (after Qian and Zhai, 2014).

    Minimise ``|X_1 - YF|^2 + tr(Y'LY) + sum_v (alpha |Y - X_v W_v|_21 + beta |W_v|_21)`` subject
    to Y, F >= 0 and Y'Y = I. The first view should be non-negative, as text is. tr(Y'LY) is the
    squared error of predicting each row of Y from its neighbours by kernel ridge regression,
    summed over the other views.

    This is a reconstruction: it has not been checked against the authors' paper or code.

    Parameters
    ----------
    n_features_to_select, n_clusters, n_neighbors, n_iter, scaling, views, impute
        As in `UDFS`.
    alpha : float, default=1.0
        The weight of the robust regressions.
    beta : float, default=1.0
        The weight of row sparsity.

    Attributes
    ----------
    scores_, selected_, ranking_, weights_, history_
        As in `UDFS`. The views share one objective, so their histories are equal.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((60, 12))
    >>> X[:30, [0, 9]] += 4
    >>> X[30:, [3, 11]] += 4
    >>> MVUFS(2, n_clusters=2, views=[6, 6]).fit(X).selected_
    [array([0, 3]), array([3, 5])]
    """

    alpha: float = 1.0
    beta: float = 1.0
    _is_multi_view = True

    def _solve(self, views: list[Matrix]) -> Steps:
        text, *others = views
        gram = safe_sparse_dot(text, text.T, dense_output=True)
        L = sum((_local_error(X, self.n_neighbors) for X in others), sparse.csr_array(gram.shape))
        # If Y and F may be negative, the best F is Y'X_1, and the objective's first two terms
        # are tr(Y'(L - gram)Y) plus a constant.
        Y = _base.initial_labels(L - gram, self.n_clusters)
        penalty = self.beta / self.alpha
        Ws = [reweighted_ridge(X, Y, penalty) for X in views]
        while True:
            fitted = [X @ W for X, W in zip(views, Ws, strict=True)]
            # Iteratively reweighted least squares: these weights majorise |Y - X_v W_v|_21.
            weights = [0.5 / row_lengths(Y - XW) for XW in fitted]
            F = np.maximum(Y.T @ text, 0)
            quadratic = L + self.alpha * sparse.diags_array(sum(weights))
            pull = sum(weight[:, None] * XW for weight, XW in zip(weights, fitted, strict=True))
            Y = _base.update_labels(Y, quadratic, text @ F.T + self.alpha * pull)
            Ws = list(map(_base.reweighted_ridge, views, repeat(Y), repeat(penalty), Ws, weights))
            misfit = gram.trace() - 2 * np.vdot(Y, text @ F.T) + np.vdot(Y.T @ Y, F @ F.T)
            loss = sum(row_lengths(Y - X @ W).sum() for X, W in zip(views, Ws, strict=True))
            sparsity = row_lengths(np.vstack(Ws)).sum()
            yield misfit + _base.label_cost(Y, L) + self.alpha * loss + self.beta * sparsity, Ws


def _local_error(X: Matrix, n_neighbors: int) -> Sparse:
    """Return (I - A)'(I - A), where row i of A predicts sample i from its neighbours."""
    around = _base.find_neighborhoods(X, n_neighbors)
    among, towards = around.kernel[:, 1:, 1:], around.kernel[:, 1:, :1]
    weights = np.linalg.solve(among + _LOCAL_RIDGE * np.eye(among.shape[1]), towards)[:, :, 0]
    # A sample without neighbours is not predicted, and so has no error.
    residual = np.column_stack([around.present[:, 1], -weights])
    return around.assemble(residual[:, :, None] * residual[:, None, :])
