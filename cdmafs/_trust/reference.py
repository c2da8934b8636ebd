"""What a selection is judged against: each sample's place in the whole data's components."""

from dataclasses import dataclass, replace

import numpy as np

from cdmafs._core.arrays import take_rows, to_dense
from cdmafs._core.records import Prepared, View
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._fuse.fusion import weigh_views
from cdmafs._fuse.targets import joint_coordinates
from cdmafs._input.keywords import per_view
from cdmafs._kernels.entries import column_sums
from cdmafs._prepare.pca import denoise
from cdmafs._prepare.recipes import apply_recipe, as_analysed
from cdmafs._prepare.scaling import filled
from cdmafs._trust.trial import Trial


@dataclass(frozen=True)
class Reference:
    """The views with their structure, their values as an assay's, and the samples' places."""

    views: list[Prepared]
    values: list[Matrix]
    points: Floats  # with a row for every sample of the study

    def columns(self, view: int, columns: Indices) -> Floats:
        """Return some columns' values, less their means, batches and covariates."""
        return self.views[view].residuals(np.array(to_dense(self.values[view][:, columns])))


def build_reference(trial: Trial) -> Reference:
    """Describe every view by its kind's recipe, whatever the selector's own scaling is."""
    params, n_threads, views, values = trial.selector.get_params(), trial.n_threads, [], []
    scalings = per_view("scaling", params["scaling"], trial.parts.names)
    for view, scaling, is_allowed in zip(
        trial.study.views, scalings, trial.is_allowed, strict=True
    ):
        scaled = apply_recipe(view, scaling, n_threads)
        values.append(as_analysed(scaled, np.arange(len(view.rows)), n_threads))
        if not is_allowed.all():
            scaled = apply_recipe(view.with_columns(is_allowed), scaling, n_threads)
        views.append(denoise(scaled, n_threads))
    given = per_view("view_weights", params.get("view_weights", "auto"), trial.parts.names)
    weights = weigh_views(views) if "auto" in given else np.divide(given, max(given))
    points = joint_coordinates(views, weights, trial.study.n_samples)
    return Reference(views, values, points)


def variances(view: View, scaled: Prepared, values: Matrix, rows: Indices) -> Floats:
    """Return the columns' variances in these rows: of logarithms for amounts, or else as given."""
    if scaled.recipe.form.kind == "counts":
        X = take_rows(values, rows)
    else:
        X = filled(replace(view, values=take_rows(view.values, rows))).astype(np.float64)
        if scaled.recipe.form.kind == "intensities" and not scaled.recipe.form.base:
            X = np.log1p(abs(to_dense(X)))
        X = X / (abs(X).max() or 1)
    means, squares = column_sums(X, 1) / len(rows)
    return squares - means**2
