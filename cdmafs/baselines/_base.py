"""What the baselines share: their settings, their input and the loop that drives a solver."""

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from scipy import sparse

from cdmafs._base import MultiViewSelector
from cdmafs._core.arrays import store_by_density
from cdmafs._core.records import Status, Study, View
from cdmafs._core.types import Floats, Matrix
from cdmafs._input.containers import Parts, label_of
from cdmafs._input.keywords import check_choice, check_count, check_number, per_view
from cdmafs._prepare.preparation import SCALINGS
from cdmafs._system.limits import require_bytes
from cdmafs._system.pools import count_threads
from cdmafs.baselines._regression import scale_columns

_MAX_MAGNITUDE = 1e100
# An iterative solver holds at most this many n x n arrays, beside its copies of the views.
_SQUARE_ARRAYS = 4

# A solver's endless iterations: the objective, and the coefficients W of each view it covers.
Steps: TypeAlias = Iterator[tuple[float, list[Floats]]]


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

    def _read_scaled(self, X: Any) -> tuple[Parts, Study, list[int]]:
        """Do as `_read`, and scale each view."""
        check_count("n_neighbors", self.n_neighbors)
        parts, study, budgets = self._read(X)
        scalings = per_view("scaling", self.scaling, parts.names)
        views = list(map(_scaled, study.views, scalings))
        return parts, replace(study, views=views), budgets


@dataclass(eq=False, repr=False, kw_only=True)
class IterativeBaseline(Baseline):
    """A selector that fits a row-sparse W per view, and scores features by their rows' lengths."""

    n_clusters: int = 8
    n_iter: int = 20

    _regularizers: ClassVar[tuple[str, ...]]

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
        check_count("n_clusters", self.n_clusters)
        check_count("n_iter", self.n_iter)
        for name in self._regularizers:
            check_number(name, getattr(self, name))
        parts, study, budgets = self._read_scaled(X)
        for view in study.views:
            if len(view.rows) < self.n_clusters:
                raise ValueError(
                    f"{label_of(view.name)} has {len(view.rows)} samples, but n_clusters is "
                    f"{self.n_clusters}. Ask for fewer clusters."
                )
        require_bytes(_SQUARE_ARRAYS * 8 * study.n_samples**2, type(self).__name__)
        scores, histories = [], []
        for steps in self._solvers(study):
            history = np.empty(self.n_iter)
            for iteration in range(self.n_iter):
                history[iteration], coefficients = next(steps)
            scores += [np.linalg.norm(W, axis=1) for W in coefficients]
            histories += [history] * len(coefficients)
        self._record(parts, budgets, scores)
        self.history_ = histories
        return self

    def _solvers(self, study: Study) -> Iterable[Steps]:
        """Return one solver for all views, or one for each view in turn."""
        raise NotImplementedError


def aligned_views(study: Study) -> list[Matrix]:
    """Give every view one row per sample.

    A sample that a view lacks gets an empty row, which has no neighbours and cannot move W.
    """
    identity = sparse.eye_array(study.n_samples, format="csr")
    views = [identity[:, view.rows] @ view.values for view in study.views]
    return [X.sorted_indices() if sparse.issparse(X) else X for X in views]


def _scaled(view: View, scaling: str | None) -> View:
    check_choice("scaling", scaling, list(SCALINGS))
    scaled = SCALINGS[scaling](view, np.float64, count_threads())
    values = store_by_density(scaled.values, np.float64) if scaled.kind else scaled.values
    # A constant column would serve as an intercept, or vary once the rows have unit length.
    if abs(values[:, (is_constant := scaled.status == Status.CONSTANT)]).sum():
        values = store_by_density(scale_columns(values, 1.0 - is_constant), np.float64)
    if max(values.max(), -values.min()) > _MAX_MAGNITUDE:
        raise ValueError(
            f"{label_of(view.name)} has values beyond {_MAX_MAGNITUDE}, whose products overflow. "
            "Choose a scaling other than None."
        )
    return replace(view, values=values, impute=None)
