"""Bring data to a fitted selector again, for its evidence, its plots and its report."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from cdmafs._base import MultiViewSelector, name_columns, selected_mask
from cdmafs._core.exceptions import muted
from cdmafs._core.records import Study
from cdmafs._explain.evidence import gather_evidence
from cdmafs._fit.settings import read_settings
from cdmafs._input.containers import Parts
from cdmafs._input.covariates import recall_nuisance
from cdmafs._input.keywords import per_view
from cdmafs._input.views import Reading, read_views
from cdmafs._trust.review import Review
from cdmafs._trust.trial import open_trial


def explain_features(
    selector: Any, X: Any, labels: Any, batches: Any, covariates: Any, client: Any
) -> pd.DataFrame:
    """Return the table of `CDMAFS.explain`."""
    parts = selector._match(X)
    review = review_fit(selector, X, labels, batches=batches, covariates=covariates, client=client)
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
        read = np.flatnonzero(review.trial.is_read[view])
        by_group = review.table(view, np.arange(len(read)), names[read]).set_index(read)
        tables.append(pd.DataFrame(known | columns).join(by_group))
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


def review_fit(
    selector: MultiViewSelector, X: Any, labels: Any = None, panels: Any = None, **fit_params: Any
) -> Review:
    """Read views for a selector, with its fit's batches and covariates if none are given.

    Of one that is not fitted, a copy is fitted.
    """
    params = {name: value for name, value in fit_params.items() if value is not None}
    if not hasattr(selector, "selected_"):
        trial, fit = open_trial(selector, X, labels, panels, params), clone(selector)
        if not hasattr(fit, "_fit_all"):
            return Review(fit.fit(X), trial)
        given = map(params.get, ("graph", "client", "batches", "covariates"))
        return Review(fit, trial, fit._fit_all([fit], X, *given))
    parts = selector._match(X)
    if selector._from_collection:
        X = dict(zip(parts.names, parts.tables, strict=True))
    if hasattr(selector, "graph_") and not params.keys() & {"batches", "covariates"}:
        stored = selector._batches, selector._covariates, selector.sample_ids_
        params["batches"], params["covariates"] = recall_nuisance(*stored, parts)
    # The lists of features were checked by the fit.
    with muted():
        return Review(selector, open_trial(selector, X, labels, panels, params))


def descriptions_of(selector: Any) -> list[str]:
    """Say what each view was recognised as. It is empty for a fixed scaling."""
    return getattr(selector, "_descriptions", [""] * len(selector.selected_))
