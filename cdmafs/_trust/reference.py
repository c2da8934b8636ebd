"""What a selection is judged against: each sample's place in the whole data's components."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import or_one, take_rows, to_dense, unmask
from cdmafs._core.records import Prepared, Status, View
from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse
from cdmafs._fit.preparation import drop_unused_columns, scale_filled_rows
from cdmafs._fuse.fusion import joint_coordinates, weigh_views
from cdmafs._fuse.targets import Target
from cdmafs._input.keywords import per_view
from cdmafs._kernels.entries import column_sums
from cdmafs._kernels.rows import take_block
from cdmafs._neighbors import neighbor_graph
from cdmafs._prepare.kinds import recognize
from cdmafs._prepare.pca import denoise
from cdmafs._prepare.recipes import apply_recipe, as_analysed
from cdmafs._prepare.scaling import filled
from cdmafs._select.candidates import simulate_imaging
from cdmafs._select.limits import measure_loads
from cdmafs._select.walks import sample_weights
from cdmafs._trust.trial import Trial

_NEIGHBORS = 7
_VALUES_IF_DENSE = 2**25


class Reference:
    """Every view by its kind's recipe, whatever the selector's own scaling is.

    As in a fit, a view loses its nearly empty rows, unless they have a label. `prepared`
    may hold the views of a fit to this study, which then need no second PCA.
    """

    def __init__(self, trial: Trial, prepared: Sequence[Prepared] = ()) -> None:
        self.trial, self._prepared, params = trial, prepared, trial.selector.get_params()
        self.scalings = per_view("scaling", params["scaling"], trial.names)
        self._weights = per_view("weights", params.get("view_weights", "auto"), trial.names)
        #: The views with all the columns that were read, and their values as an analysis sees them.
        self.scaled = [
            scale_filled_rows(view, scaling, trial.n_threads, trial.study.labels, trial.labels)[0]
            for view, scaling in zip(trial.study.views, self.scalings, strict=True)
        ]
        self.values = [as_analysed(v, np.arange(len(v.rows)), trial.n_threads) for v in self.scaled]

    @cached_property
    def views(self) -> list[Prepared]:
        """The views with their structure, in which excluded features have no part."""
        return list(map(self._denoise, range(len(self.scaled))))

    @cached_property
    def are_used(self) -> list[Mask]:
        """The columns that `views` have: those that are neither excluded nor empty."""
        given = map(View.with_columns, (one.source for one in self.scaled), self.trial.is_allowed)
        used = (drop_unused_columns(view, "auto", self.trial.n_threads)[1] for view in given)
        return [unmask(a * 1.0, b, 0) > 0 for a, b in zip(used, self.trial.is_allowed, strict=True)]

    def _denoise(self, view: int) -> Prepared:
        given, is_used = self.scaled[view].source, self.are_used[view]
        for own in self._prepared[view : view + 1]:
            is_same = np.array_equal(own.rows, given.rows) and len(own.status) == is_used.sum()
            if is_same and own.recipe and own.structure.coordinates.size:
                return own
        n_threads, given = self.trial.n_threads, given.with_columns(is_used)
        form = recognize(given.values, self.scalings[view], n_threads)
        return denoise(apply_recipe(given, form, n_threads), n_threads)

    @cached_property
    def points(self) -> Floats:
        """Each sample's place in all views' components."""
        given = self._weights
        weights = weigh_views(self.views) if "auto" in given else np.divide(given, max(given))
        return joint_coordinates(self.views, weights, self.trial.study.n_samples)

    @cached_property
    def graph(self) -> Sparse:
        """Links each sample to its nearest among `points`."""
        return neighbor_graph(self.points, _NEIGHBORS, Workers(self.trial.n_threads))

    @cached_property
    def says(self) -> Floats:
        """The weight that a panel gives each sample, which is high in a rare kind."""
        views = self.views
        return sample_weights(Target(self.graph, views, np.ones(len(views)), self.trial.n_threads))

    def loads(self, view: int, groups: Indices) -> Floats:
        """Return each column's share of each group's counts, which is NaN for other values."""
        if not (one := self.scaled[view]).holds_counts:
            return np.full((1, self.values[view].shape[1]), np.nan)
        return measure_loads(one.source, one.recipe.form, groups[one.rows], self.trial.n_threads)

    def as_measured(self, view: int, samples: Indices, columns: Indices, is_assay: bool) -> Matrix:
        """Return some values as an assay of these columns alone would give them."""
        scaled, X = self.scaled[view], self.values[view]
        rows, form = np.searchsorted(scaled.rows, samples), scaled.recipe.form
        if len(rows) * len(columns) > _VALUES_IF_DENSE:  # so many have nearly the view's own total
            return X[rows][:, columns[scaled.status[columns] != Status.CONSTANT]]
        X = take_block(X, rows, columns, 1)
        is_imaged = self.trial.assay.technology == "imaging"
        if is_assay and scaled.holds_counts and (form.is_counted or is_imaged):
            counts, rng = np.expm1(abs(X)), np.random.default_rng(samples[:2])
            counts = simulate_imaging(counts, rng).astype(np.float32) if is_imaged else counts
            totals = counts.sum(axis=1, keepdims=True) if form.has_depth else np.ones(1)
            X = np.log1p(counts * max(np.median(totals), 1) / or_one(totals), dtype=np.float32)
        return scaled.residuals(X, rows)

    def variances(self, view: int, samples: Indices) -> Floats:
        """Return the columns' variances in these samples, of logarithms if they are amounts."""
        given, form = self.scaled[view].source, self.scaled[view].recipe.form
        rows = np.flatnonzero(np.isin(given.rows, samples))
        if form.kind == "counts":
            X = take_rows(self.values[view], rows)
        else:
            X = filled(replace(given, values=take_rows(given.values, rows))).astype(np.float64)
            if form.kind == "intensities" and not form.base:
                X = np.log1p(abs(to_dense(X)))
            X = X / (abs(X).max() or 1)
        means, squares = column_sums(X, 1) / len(rows)
        return squares - means**2
