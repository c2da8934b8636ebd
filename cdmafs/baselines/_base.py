"""What the baselines share: their input, the loop that drives a solver, and the solvers' steps.

|W|_21 is the sum of the lengths of W's rows. Pseudo-labels are a matrix Y >= 0 with Y'Y = I, whose
columns indicate clusters.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from scipy import linalg, sparse
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.linear_model import ridge_regression
from sklearn.metrics import euclidean_distances
from sklearn.preprocessing import normalize

from cdmafs._base import MultiViewSelector
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import largest, store_by_density
from cdmafs._core.records import Status, Study, View
from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse
from cdmafs._fit.settings import SCALINGS
from cdmafs._input.constraints import count_budgets, read_constraints
from cdmafs._input.containers import label_of
from cdmafs._input.keywords import check_choice, check_count, check_number, per_view
from cdmafs._input.views import read_views
from cdmafs._neighbors import nearest_neighbors
from cdmafs._prepare.kinds import recognize
from cdmafs._prepare.recipes import RECIPES, apply_recipe
from cdmafs._prepare.scaling import apply_fixed_scaling
from cdmafs._system.limits import require_bytes
from cdmafs._system.pools import count_threads, safe_after_fork

_MAX_MAGNITUDE = 1e100
# An iterative solver holds at most this many n x n arrays, beside its copies of the views.
_SQUARE_ARRAYS = 4

# A solver's endless iterations: the objective, and the coefficients W of each view it covers.
Steps: TypeAlias = Iterator[tuple[float, list[Floats]]]
# No row counts as shorter than this, so that a row at zero has a finite weight.
_MIN_LENGTH = 1e-6
# The weight of the penalty that stands in for Y'Y = I, as in the code of RSFS's authors.
_ORTHOGONALITY = 1e8
# A multiplicative update cannot move an entry away from zero, so none starts there.
_START_OFFSET = 0.2


# The selectors are dataclasses, which write the plain constructor that scikit-learn asks for.
@dataclass(eq=False, repr=False)
class Baseline(MultiViewSelector):
    """A selector that builds on each view's nearest neighbours."""

    n_features_to_select: Any = None
    _: KW_ONLY
    n_neighbors: int = 5
    scaling: Any = "unit"
    views: Any = None
    impute: str | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Score and select each view's features.

        Parameters
        ----------
        X : list or dict of views, or one matrix
            As for `cdmafs.CDMAFS.fit`.
        y : None
            Ignored.

        Returns
        -------
        self : object
        """
        constraints = read_constraints({}, parts := self._split(X))
        counts: Any = count_budgets(self.n_features_to_select, parts.names, constraints)
        if "auto" in counts:
            name = type(self).__name__
            raise ValueError(f'{name} cannot choose n_features_to_select="auto". Give a count.')
        self._record(parts, counts, self._scale_and_score(read_views(parts, self.impute)))
        return self

    def _select(self, study: Study, budgets: list[int], *_: Any) -> list[Indices]:
        """Return each view's selection from a study, best first. Nothing is stored."""
        return list(map(largest, clone(self)._scale_and_score(study), budgets))

    def _scale_and_score(self, study: Study) -> list[Floats]:
        for setting in fields(self):
            if setting.type in (int, float):
                check = check_count if setting.type is int else check_number
                check(setting.name, getattr(self, setting.name))
        scalings = per_view("scaling", self.scaling, [view.name for view in study.views])
        return self._score(replace(study, views=list(map(_scaled, study.views, scalings))))

    def _score(self, study: Study) -> list[Floats]:
        """Return the scores of each scaled view's features."""
        raise NotImplementedError


@dataclass(eq=False, repr=False, kw_only=True)
class IterativeBaseline(Baseline):
    """A selector that fits a row-sparse W per view, and scores features by their rows' lengths."""

    n_clusters: int = 8
    n_iter: int = 20

    _is_multi_view: ClassVar[bool] = False  # whether one solver covers all views

    def _score(self, study: Study) -> list[Floats]:
        for view in study.views:
            if len(view.rows) < self.n_clusters:
                raise ValueError(
                    f"{label_of(view.name)} has {len(view.rows)} samples, but n_clusters is "
                    f"{self.n_clusters}. Ask for fewer clusters."
                )
        require_bytes(_SQUARE_ARRAYS * 8 * study.n_samples**2, type(self).__name__)
        scores, histories = [], []
        problems = [_aligned(study)] if self._is_multi_view else [[v.values] for v in study.views]
        for views in problems:
            steps, history = self._solve(views), np.empty(self.n_iter)
            for iteration in range(self.n_iter):
                history[iteration], coefficients = next(steps)
            scores += [np.linalg.norm(W, axis=1) for W in coefficients]
            histories += [history] * len(coefficients)
        self.history_ = histories
        return scores

    def _solve(self, views: list[Matrix]) -> Steps:
        """Iterate on one view, or on all of them if the method is multi-view."""
        raise NotImplementedError


def _aligned(study: Study) -> list[Matrix]:
    """Give every view one row per sample.

    A sample that a view lacks gets an empty row, which has no neighbours and cannot move W.
    """
    identity = sparse.eye_array(study.n_samples, format="csr")
    views = [identity[:, view.rows] @ view.values for view in study.views]
    return [X.sorted_indices() if sparse.issparse(X) else X for X in views]


def _scaled(view: View, scaling: str | None) -> View:
    check_choice("scaling", scaling, list(SCALINGS))
    if scaling in RECIPES:
        scaled = apply_recipe(view, recognize(view.values, scaling), count_threads())
    else:
        scaled = apply_fixed_scaling(view, scaling, np.float64, count_threads())
    values = store_by_density(scaled.values, np.float64) if scaled.recipe else scaled.values
    # A constant column would serve as an intercept, or vary once the rows have unit length.
    if abs(values[:, (is_constant := scaled.status == Status.CONSTANT)]).sum():
        values = store_by_density(scale_columns(values, 1.0 - is_constant), np.float64)
    if max(values.max(), -values.min()) > _MAX_MAGNITUDE:
        raise ValueError(
            f"{label_of(view.name)} has values beyond {_MAX_MAGNITUDE}, whose products overflow. "
            "Choose a scaling other than None."
        )
    return replace(view, values=values, impute=None)


def row_lengths(W: Floats) -> Floats:
    """Return the terms of |W|_21, smoothed at zero."""
    return np.hypot(np.linalg.norm(W, axis=1), _MIN_LENGTH)


def scale_columns(X: Matrix, factors: Floats) -> Matrix:
    """Multiply each column by its factor, keeping the storage."""
    return X @ sparse.diags_array(factors) if sparse.issparse(X) else X * factors


def reweighted_ridge(
    X: Matrix, targets: Floats, penalty: float, previous: Any = None, weights: Any = None
) -> Floats:
    """Return a W at which ``|XW - targets|^2 + penalty |W|_21`` is no higher than at `previous`.

    The quadratic that majorises |W|_21 at `previous` gives a ridge problem on rescaled
    columns. scikit-learn solves that in the smaller of its n x n and D x D forms.
    """
    factors = np.ones(X.shape[1]) if previous is None else np.sqrt(2 * row_lengths(previous))
    X = scale_columns(X, factors)
    solution = ridge_regression(X, targets, penalty, sample_weight=weights, solver="cholesky")
    return factors[:, None] * np.atleast_2d(solution).T


@safe_after_fork()
def initial_labels(cost: Floats, n_clusters: int) -> Floats:
    """Start Y by spectral clustering: k-means on the bottom eigenvectors of `cost`."""
    # A sample without links would cost nothing as a cluster of its own.
    unlinked = ~cost.any(axis=1)
    cost = cost + np.diag(unlinked * np.abs(cost.diagonal()).max())
    vectors = linalg.eigh(cost, subset_by_index=(0, n_clusters - 1))[1]
    # Pivoted QR picks nearly orthogonal rows as seeds, without randomness and in any row order.
    seeds = linalg.qr(vectors.T, mode="r", pivoting=True)[1][:n_clusters]
    points = normalize(vectors)
    clusters = KMeans(n_clusters, init=points[seeds]).fit_predict(points)
    return normalize(np.eye(n_clusters)[clusters] + _START_OFFSET, axis=0)


def update_labels(Y: Floats, quadratic: Sparse, linear: Floats) -> Floats:
    """Take a multiplicative step on ``tr(Y' quadratic Y) - 2 tr(Y' linear)`` and the penalty."""
    # Half the gradient is `down` - `up`, and neither has a negative entry.
    up = (-quadratic).maximum(0) @ Y + np.maximum(linear, 0) + _ORTHOGONALITY * Y
    down = quadratic.maximum(0) @ Y + np.maximum(-linear, 0) + _ORTHOGONALITY * Y @ (Y.T @ Y)
    return normalize(Y * np.sqrt(up / np.maximum(down, np.finfo(float).tiny)), axis=0)


def label_cost(Y: Floats, laplacian: Sparse) -> float:
    """Return tr(Y' laplacian Y) plus the penalty on Y'Y - I."""
    overlap = Y.T @ Y - np.eye(Y.shape[1])
    return np.vdot(Y, laplacian @ Y) + _ORTHOGONALITY / 2 * np.vdot(overlap, overlap)


@dataclass(frozen=True)
class Neighborhoods:
    """Each sample followed by its k nearest neighbours."""

    members: Indices  # (n, k + 1)
    present: Mask  # (n, k + 1), false where a sample has too few neighbours
    squared_distances: Floats  # (n, k + 1, k + 1), between the members
    kernel: Floats  # the same shape: Gaussian, as wide as the view's mean distance; 0 if absent

    def assemble(self, blocks: Floats) -> Sparse:
        """Sum one (k + 1) x (k + 1) block per sample into the rows and columns of its members."""
        rows, columns = np.broadcast_arrays(self.members[:, :, None], self.members[:, None, :])
        kept = self.present[:, :, None] & self.present[:, None, :]
        shape = (len(blocks), len(blocks))
        return sparse.csr_array((blocks[kept], (rows[kept], columns[kept])), shape=shape)


def find_neighborhoods(X: Matrix, n_neighbors: int) -> Neighborhoods:
    """Return the neighbourhood of each row."""
    neighbors, _ = nearest_neighbors(X, min(n_neighbors, X.shape[0] - 1), Workers())
    members = np.column_stack([np.arange(X.shape[0]), neighbors])
    present = members >= 0
    # A large offset would cancel the distances away.
    distances = euclidean_distances(X if sparse.issparse(X) else X - X.mean(axis=0))
    local = distances[members[:, :, None], members[:, None, :]]
    linked = present[:, 1]
    width = distances[np.ix_(linked, linked)].mean() if linked.any() else 0.0
    gaussian = np.exp(-((local / (width or 1.0)) ** 2) / 2)
    kernel = present[:, :, None] * present[:, None, :] * gaussian
    return Neighborhoods(members, present, local**2, kernel)
