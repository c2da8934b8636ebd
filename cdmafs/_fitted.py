"""Bring data to a fitted selector again, for its plots and its report."""

from typing import Any

import numpy as np

from cdmafs._base import MultiViewSelector, given_to_fit, selected_mask
from cdmafs._core.types import Floats, Indices
from cdmafs._explain.evidence import scaled_columns
from cdmafs._input.covariates import recall_nuisance
from cdmafs._input.samples import find_samples
from cdmafs._prepare.preparation import recipe_for
from cdmafs._selector import CDMAFS


def scaled_selection(selector: CDMAFS, X: Any, view: int) -> tuple[Floats, Indices]:
    """Return a view's selected columns as `explain` scales them, and their rows in `graph_`."""
    study, n_threads = selector._read_again(selector._without_unread(selector._match(X)))
    columns = np.flatnonzero(selected_mask(selector, view)[selector._is_allowed[view]])
    samples = study.order[study.views[view].rows]
    if study.sample_ids is not None and selector.sample_ids_ is not None:
        samples = find_samples(study.sample_ids, selector.sample_ids_, "The fit")[samples]
    elif study.n_samples != selector.graph_.shape[0]:
        raise ValueError(
            f"X has {study.n_samples} samples, but the fit had {selector.graph_.shape[0]}. "
            "Pass the data of the fit."
        )
    return scaled_columns(
        study.views[view], recipe_for(selector.scaling_[view]), columns, n_threads
    ), samples


def as_fitted(
    selector: MultiViewSelector, X: Any, fit_params: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Put views in the fitted order, and add the fit's batches and covariates if none are given."""
    parts = selector._match(X)
    if selector._from_collection:
        X = dict(zip(parts.names, parts.tables, strict=True))
    if not isinstance(selector, CDMAFS):
        return X, fit_params
    if ("graph",) in given_to_fit(selector) and fit_params.get("graph") is None:
        raise ValueError(
            "The fit was given a graph or labels. Pass them again, as graph=, since labels= only "
            "scores a selection."
        )
    names, stored = ("batches", "covariates"), (selector._batches, selector._covariates)
    recalled = recall_nuisance(*stored, selector.sample_ids_, parts)
    given = {name: value for name, value in fit_params.items() if value is not None}
    return X, dict(zip(names, recalled, strict=True)) | given


def descriptions_of(selector: CDMAFS) -> list[str]:
    """Say what each view was recognised as. It is empty for a fixed scaling."""
    return selector._descriptions
