"""Hold a study in memory, and fit a selector again on some of its samples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cdmafs._assay import Assay
from cdmafs._base import MultiViewSelector
from cdmafs._compute.lazy import Scheduler
from cdmafs._core.exceptions import muted
from cdmafs._core.records import Study, View
from cdmafs._core.types import Indices, Mask
from cdmafs._input.annotated import as_fitted_layers
from cdmafs._input.constraints import count_budgets, read_constraints
from cdmafs._input.containers import Parts
from cdmafs._input.feature_lists import read_masks
from cdmafs._input.keywords import check_threads
from cdmafs._input.labels import labels_in_order, read_labels
from cdmafs._input.views import Reading, read_study
from cdmafs._system.pools import count_threads

_BUILT_IN = ("selected", "variance", "random", "all")


@dataclass(frozen=True)
class Trial:
    """A selector and its data. Masks and positions are among the columns that were read."""

    selector: MultiViewSelector
    study: Study
    names: list[Any]  # of the views
    client: Any
    n_threads: int
    budgets: list[Any]
    labels: Indices | None  # numbered from 0, with -1 for none
    label_values: list[Any]  # as the caller gave them
    is_read: list[Mask]  # among each view's given columns
    is_allowed: list[Mask]
    is_candidate: list[Mask]
    panels: dict[Any, list[Mask]]

    @cached_property
    def samples(self) -> Indices:
        """Those that are in memory: all, or a uniform sample of a large study."""
        return np.unique(np.concatenate([view.rows for view in self.study.views]))

    @property
    def has_graph(self) -> bool:
        """Whether the fit is given a graph or labels."""
        return self.study.graph is not None or self.study.labels is not None

    @property
    def assay(self) -> Assay:
        """The selector's assay, or one without limits."""
        return getattr(self.selector, "assay", None) or Assay()

    def refit(self, samples: Indices, n_threads: int) -> list[Indices]:
        """Return each view's selection from these samples alone, best first."""
        try:
            return self._select(samples, n_threads, is_lenient=False)
        except ValueError:
            if not (self.assay.max_load or self.assay.max_feature_load):
                raise
        # A part's loads differ by chance, so limits that all samples can keep give way.
        self._select(self.samples, n_threads, is_lenient=False)
        return self._select(samples, n_threads, is_lenient=True)

    def _select(self, samples: Indices, n_threads: int, *, is_lenient: bool) -> list[Indices]:
        allowed = map(View.with_columns, self.study.views, self.is_allowed)
        views = [replace(view, is_lenient=is_lenient) for view in allowed]
        is_kept = np.isin(np.arange(self.study.n_samples), samples)
        study = replace(self.study, views=views).among(is_kept)
        if study.labels is not None and len(np.unique(study.labels[study.labels >= 0])) < 2:
            raise ValueError("Fewer than two classes are left.")
        if study.covariates is not None and study.covariates.shape[1] + 1 >= len(samples):
            raise ValueError("The covariates account for all differences.")
        # What is wrong with a part of the samples, the comparison itself shows.
        with muted():
            found = self.selector._select(study, self.budgets, self.client, n_threads)
        return list(map(np.take, map(np.flatnonzero, self.is_allowed), found))


def open_trial(selector: Any, X: Any, labels: Any, panels: Any, fit_params: dict) -> Trial:
    """Check the arguments of a comparison, and read its data."""
    if not isinstance(selector, MultiViewSelector):
        raise TypeError(
            f"selector must be a CDMAFS or one of cdmafs.baselines, not {type(selector).__name__}."
        )
    params = selector.get_params()
    known = ("graph", "client", "batches", "covariates") if "include" in params else ()
    if unknown := [k for k, value in fit_params.items() if k not in known and value is not None]:
        raise TypeError(f"{type(selector).__name__}.fit takes no argument {unknown[0]!r}.")
    parts = selector._split(as_fitted_layers(X, selector._layers))
    settled = read_constraints(params, parts)
    budgets = count_budgets(selector.n_features_to_select, parts.names, settled)
    fixed = _read_fixed(panels, parts)
    n_threads = count_threads(check_threads(params.get("n_threads")))
    reading = Reading(Scheduler(n_threads, client := fit_params.get("client")))
    study, is_read = read_study(params, parts, settled, reading, fit_params, fixed.values())
    numbers, values = None, np.empty(0)
    if labels is not None:
        read_labels(labels, study, "labels")
        own = labels_in_order(labels, study.sample_ids, "labels")[study.order]
        numbers, values = pd.factorize(own, sort=len(set(map(type, own)) - {type(None)}) == 1)
    if sizes := [len(view.pilot.rows) for view in study.views if view.pilot]:
        drawn = np.random.default_rng(0).permutation(study.n_samples)[: 2 * max(sizes)]
        views = [view.among(np.isin(view.rows, drawn)).loaded() for view in study.views]
        study = replace(study, views=views)

    def narrowed(masks: Any) -> list[Mask]:
        return [mask[read] for mask, read in zip(masks, is_read, strict=True)]

    allowed = narrowed(own.is_allowed for own in settled)
    offered = narrowed(own.is_candidate for own in settled)
    fixed = {name: narrowed(masks) for name, masks in fixed.items()}
    run = selector, study, parts.names, client, n_threads, budgets
    return Trial(*run, numbers, values.tolist(), is_read, allowed, offered, fixed)


def _read_fixed(panels: Any, parts: Parts) -> dict[Any, list[Mask]]:
    if panels is None:
        return {}
    if not isinstance(panels, Mapping):
        raise TypeError('panels must be a dict from a name to its features: {"ours": [...]}.')
    fixed = {name: read_masks(f"panels[{name!r}]", own, parts) for name, own in panels.items()}
    for name, masks in fixed.items():
        if name in _BUILT_IN:
            raise ValueError(f"panels has the key {name!r}, which names another row. Rename it.")
        if not any(map(np.any, masks)):
            raise ValueError(f"panels[{name!r}] has no features. List some, or leave it out.")
    return fixed
