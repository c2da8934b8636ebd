"""Bring data to a fitted selector again, for its evidence, its plots and its report."""

from typing import Any

import numpy as np
import pandas as pd

from cdmafs._base import MultiViewSelector, given_to_fit, name_columns, selected_mask
from cdmafs._core.records import Study
from cdmafs._core.types import Floats, Indices
from cdmafs._explain.evidence import gather_evidence, scaled_columns
from cdmafs._fit.settings import read_settings
from cdmafs._input.containers import Parts
from cdmafs._input.covariates import recall_nuisance
from cdmafs._input.keywords import per_view
from cdmafs._input.samples import find_samples
from cdmafs._input.views import Reading, read_views


def explain_features(
    selector: Any, X: Any, batches: Any, covariates: Any, client: Any
) -> pd.DataFrame:
    """Return the table of `CDMAFS.explain`."""
    parts = selector._match(X)
    allowed, n_threads = _read_again(
        selector, selector._without_unread(parts), batches, covariates, client
    )
    whole = allowed
    if not all(map(np.all, selector._is_allowed)):
        fills = [own or "mean" for own in per_view("impute", selector.impute, parts.names)]
        whole, _ = _read_again(selector, parts, batches, covariates, client, fills)
    found = gather_evidence(whole, allowed, selector.scaling_, selector.selected_, n_threads)
    tables = []
    for view, (names, columns) in enumerate(zip(selector.feature_names_, found, strict=True)):
        known = name_columns(selector, view) | {"selected": selected_mask(selector, view)}
        columns["represented_by"] = np.append(names, [None])[columns["represented_by"]]
        tables.append(pd.DataFrame(known | columns))
    return pd.concat(tables, ignore_index=True)


def _read_again(
    selector: Any,
    parts: Parts,
    batches: Any = None,
    covariates: Any = None,
    client: Any = None,
    impute: Any = None,
) -> tuple[Study, int]:
    """Read views with the fit's batches and covariates, and return them with the thread count."""
    if batches is None and covariates is None:
        batches, covariates = recall_nuisance(
            selector._batches, selector._covariates, selector.sample_ids_, parts
        )
    scheduler = read_settings(selector.get_params(), parts.names, client).scheduler
    study = read_views(parts, impute or selector.impute, Reading(scheduler), batches, covariates)
    return study, scheduler.n_threads


def scaled_selection(selector: Any, X: Any, view: int) -> tuple[Floats, Indices]:
    """Return a view's selected columns as `explain` scales them, and their rows in `graph_`."""
    study, n_threads = _read_again(selector, selector._without_unread(selector._match(X)))
    columns = np.flatnonzero(selected_mask(selector, view)[selector._is_allowed[view]])
    samples = study.order[study.views[view].rows]
    if study.sample_ids is not None and selector.sample_ids_ is not None:
        samples = find_samples(study.sample_ids, selector.sample_ids_, "The fit")[samples]
    elif study.n_samples != selector.graph_.shape[0]:
        raise ValueError(
            f"X has {study.n_samples} samples, but the fit had {selector.graph_.shape[0]}. "
            "Pass the data of the fit."
        )
    return scaled_columns(study.views[view], selector.scaling_[view], columns, n_threads), samples


def as_fitted(
    selector: MultiViewSelector, X: Any, fit_params: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Put views in the fitted order, and add the fit's batches and covariates if none are given."""
    parts = selector._match(X)
    if selector._from_collection:
        X = dict(zip(parts.names, parts.tables, strict=True))
    if not hasattr(selector, "graph_"):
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


def descriptions_of(selector: Any) -> list[str]:
    """Say what each view was recognised as. It is empty for a fixed scaling."""
    return selector._descriptions
