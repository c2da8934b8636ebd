"""What every selector shares: reading views, fitted attributes and pickling."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from cdmafs._core.types import Floats, Mask
from cdmafs._input.containers import Parts, split
from cdmafs._input.keywords import check_choice, per_view
from cdmafs._input.matrices import LabelledMatrix, bare, column_names, feature_names
from cdmafs._prepare.scaling import IMPUTATIONS
from cdmafs._transform import SelectionTransformer

FORMAT_VERSION = 4


class MultiViewSelector(SelectionTransformer):
    """Base of the selectors.

    A subclass's `fit` calls `_split`, scores each view's features, and calls `_record`.
    """

    n_features_to_select: Any
    views: Any

    def _split(self, X: Any) -> Parts:
        """Take the views out of `X`, without reading their values."""
        parts = split(X, self.views)
        for impute in per_view("impute", self.impute, parts.names):
            check_choice("impute", impute, IMPUTATIONS)
        if parts.whole is not None:
            # scikit-learn refuses some column names, and should do so before the fit.
            validate_data(BaseEstimator(), bare(parts.whole), skip_check_array=True)
        return parts

    def _record(self, parts: Parts, budgets: Sequence[int], scores: Sequence[Floats]) -> None:
        """Keep each view's highest scores, ties going to the lower index."""
        if parts.whole is None:
            self.n_features_in_ = parts.n_columns
            self.__dict__.pop("feature_names_in_", None)
        else:
            validate_data(self, bare(parts.whole), skip_check_array=True)
            if isinstance(parts.whole, LabelledMatrix) and parts.whole.feature_names:
                self.feature_names_in_ = feature_names(parts.whole)
        self.__dict__.pop("_layers", None)
        self._columns = parts.columns
        self._from_collection = parts.whole is None
        self.view_names_ = parts.names
        self.feature_names_ = [feature_names(table) for table in parts.tables]
        self._has_names = [column_names(table) is not None for table in parts.tables]
        self._second_names = [getattr(table, "second_names", None) for table in parts.tables]
        self.scores_ = list(scores)
        self.ranking_ = [np.argsort(np.argsort(-score, kind="stable")) + 1 for score in scores]
        masks = [rank <= budget for rank, budget in zip(self.ranking_, budgets, strict=True)]
        self.selected_ = [np.flatnonzero(mask) for mask in masks]
        self.weights_ = [mask.astype(float) for mask in masks]

    def feature_table(self) -> pd.DataFrame:
        """Tabulate the result by feature name.

        Returns
        -------
        table : pandas.DataFrame
            One row per feature, by view and then by rank, with the columns ``view``,
            ``feature``, ``rank``, ``score`` and ``selected``, and for `CDMAFS` also ``gain``.
            If an AnnData view has ``var["feature_name"]``, that follows ``feature``.
        """
        check_is_fitted(self)
        tables = []
        for view in range(len(self.view_names_)):
            table = feature_rows(self, view).assign(rank=self.ranking_[view])
            table["score"], table["selected"] = self.scores_[view], selected_mask(self, view)
            if hasattr(self, "gains_"):
                table["gain"] = self.gains_[view]
            tables.append(table.sort_values("rank"))
        return pd.concat(tables, ignore_index=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.impute is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        # The state is plain data, so our version decides whether it opens, not scikit-learn's.
        return {**vars(self), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This selector was stored in format {version}, but this cdmafs reads formats up "
                f"to {FORMAT_VERSION}. Upgrade cdmafs to open it."
            )
        if "selected_" in state:
            state.setdefault("_second_names", [None] * len(state["selected_"]))
        self.__dict__.update(_migrate(state, version) if "objective" in state else state)


def selected_mask(selector: MultiViewSelector, view: int) -> Mask:
    """Tell which of a view's columns are selected."""
    return selector.ranking_[view] <= len(selector.selected_[view])


def shown_names(selector: MultiViewSelector, view: int) -> np.ndarray:
    """Return the names to show for a view's features: their second names, if they have any."""
    second = selector._second_names[view]
    return selector.feature_names_[view] if second is None else second


def feature_rows(selector: MultiViewSelector, view: int) -> pd.DataFrame:
    """Return the first columns of a table that has a row for each of a view's features."""
    names = selector.feature_names_[view]
    columns = {"view": [selector.view_names_[view]] * len(names), "feature": names}
    if any(own is not None for own in selector._second_names):
        columns["feature_name"] = shown_names(selector, view)
    return pd.DataFrame(columns)


def given_to_fit(selector: Any) -> list[tuple[str, ...]]:
    """List groups of the arguments of `fit`, of each of which the selector was given one."""
    if not hasattr(selector, "graph_"):
        return []
    has_nuisance = selector._batches is not None or selector._covariates is not None
    given = {("graph",): selector.transitions_ is None, ("batches", "covariates"): has_nuisance}
    return [names for names, was_given in given.items() if was_given]


def _migrate(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the state of a CDMAFS that was stored in this format."""
    is_fitted = "selected_" in state
    if version < 2:
        state |= {"include": None, "exclude": None}
    if version < 2 and is_fitted:
        state |= {"_batches": None, "alignment_path_": [None] * len(state["selected_"])}
    if version < 3:
        state["strict_exclude"] = True
    if version < 3 and is_fitted:  # only their scores told the excluded features
        state["_is_allowed"] = [scores != -2 for scores in state["scores_"]]
        is_selected = map(np.less_equal, state["ranking_"], map(len, state["selected_"]))
        state["gains_"] = [np.where(mask, np.nan, 0) for mask in is_selected]
        state |= {"_descriptions": [""] * len(state["selected_"]), "_covariates": None}
        state["sample_indices_"] = np.arange(state["graph_"].shape[0])
    if version < 4:
        state.pop("close_weight_", None)
        state |= {"candidates": None, "assay": None, "class_weight": None}
    return state
