"""What every selector shares: reading views, fitted attributes, `transform` and pickling."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from cdmafs._core.arrays import ranks
from cdmafs._core.extras import import_extra
from cdmafs._core.records import Study
from cdmafs._core.types import Floats, Indices, Mask
from cdmafs._input.constraints import count_budgets, read_constraints
from cdmafs._input.containers import Parts, is_collection, label_of, members, split, take_columns
from cdmafs._input.keywords import check_choice, per_view
from cdmafs._input.matching import find_features
from cdmafs._input.matrices import (
    LabelledMatrix,
    as_table,
    bare,
    column_names,
    feature_names,
    generic_names,
    is_anndata,
    is_lazy,
    is_xarray,
    loaded,
)
from cdmafs._input.reduced import in_same_container, reduce_table, widen
from cdmafs._input.values import as_numbers, check_values
from cdmafs._input.views import read_views
from cdmafs._prepare.gaps import IMPUTATIONS

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 3


# scikit-learn's own wrapper for `set_output` would take a list of views for a list of rows.
class MultiViewSelector(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Base of the selectors.

    A subclass's `fit` calls `_read`, scores each view's features, and calls `_record`.
    """

    n_features_to_select: Any
    views: Any
    impute: Any

    def _split(self, X: Any) -> Parts:
        """Take the views out of `X`, without reading their values."""
        parts = split(X, self.views)
        for impute in per_view("impute", self.impute, parts.names):
            check_choice("impute", impute, IMPUTATIONS)
        if parts.whole is not None:
            # scikit-learn refuses some column names, and should do so before the fit.
            validate_data(BaseEstimator(), bare(parts.whole), skip_check_array=True)
        return parts

    def _read(self, X: Any) -> tuple[Parts, Study, list[int]]:
        """Check the input, and return it with each view's budget. Nothing is stored yet."""
        parts = self._split(X)
        panels = read_constraints(None, None, parts)
        budgets = count_budgets(self.n_features_to_select, parts.names, panels)
        if "auto" in budgets:
            raise ValueError(
                f'{type(self).__name__} cannot choose n_features_to_select="auto". Give a count.'
            )
        return parts, read_views(parts, self.impute), cast(list[int], budgets)

    def _record(
        self,
        parts: Parts,
        budgets: Sequence[int],
        scores: Sequence[Floats],
        weights: Sequence[Floats] | None = None,
    ) -> None:
        """Keep each view's highest scores, ties going to the lower index."""
        if parts.whole is None:
            self.n_features_in_ = parts.n_columns
            self.__dict__.pop("feature_names_in_", None)
        else:
            validate_data(self, bare(parts.whole), skip_check_array=True)
            if isinstance(parts.whole, LabelledMatrix) and parts.whole.feature_names:
                self.feature_names_in_ = feature_names(parts.whole)
        self._columns = parts.columns
        self._from_collection = parts.whole is None
        self.view_names_ = parts.names
        self.feature_names_ = [feature_names(table) for table in parts.tables]
        self._has_names = [column_names(table) is not None for table in parts.tables]
        self.scores_ = list(scores)
        self.ranking_ = [ranks(score) for score in scores]
        masks = [rank <= budget for rank, budget in zip(self.ranking_, budgets, strict=True)]
        self.selected_ = [np.flatnonzero(mask) for mask in masks]
        self.weights_ = [mask.astype(float) for mask in masks] if weights is None else list(weights)

    def transform(self, X: Any) -> Any:
        """Keep the selected features.

        Parameters
        ----------
        X : list or dict of views, MuData, or one matrix
            With any rows. An AnnData object, and the named columns of a dict or MuData, are matched
            by name: they may come in any order, among other features, and some views may be
            absent. Anything else must have the columns seen in `fit`.

        Returns
        -------
        reduced : same kind of container as `X`
            The caller's own values, dtypes, sparsity and row order. A lazy view stays lazy.
        """
        check_is_fitted(self)
        if is_collection(X) and isinstance(members(X), Mapping):
            return self._transform_named(X)
        if is_anndata(X) and self._from_collection and len(self.view_names_) == 1:
            return self._transform_named({self.view_names_[0]: X})[self.view_names_[0]]
        if is_anndata(X) and not self._from_collection and hasattr(self, "feature_names_in_"):
            table, selected = as_table(X, "X"), np.flatnonzero(self.get_support())
            if not np.array_equal(feature_names(table), self.feature_names_in_):
                columns = find_features(table, "X", self.feature_names_in_, selected)
                self._check_values(take_columns(table, columns), "X")
                return self._as_output(reduce_table(table, columns), self.get_feature_names_out())
        parts = self._match(X)
        for view, table in enumerate(self._without_unread(parts).tables):
            self._check_values(table, label_of(parts.names[view]), view)
        if parts.whole is not None:
            kept = reduce_table(parts.whole, np.flatnonzero(self.get_support()))
            names = self.get_feature_names_out()
            if column_names(kept) and not self._from_collection and not self._has_names[0]:
                # As in scikit-learn, the names that come out are those that `fit` knew.
                kept.columns = list(names)
            return self._as_output(kept, names)
        reduced = map(self._reduce_view, parts.tables, range(len(parts.names)), self.selected_)
        return in_same_container(X, dict(zip(parts.names, reduced, strict=True)))

    def _transform_named(self, X: Any) -> Any:
        """Reduce the views of a dict or of MuData."""
        given, reduced, places = members(X), {}, {}
        if not given or not set(given) <= set(self.view_names_):
            raise ValueError(
                f"X has the keys {list(given)}, but the views are {list(self.view_names_)}. "
                "Pass all of those, or some."
            )
        for name, data in given.items():
            view, label = self.view_names_.index(name), label_of(name)
            table, fitted = as_table(data, label), self.feature_names_[view]
            if self._has_names[view] and column_names(table) is not None:
                places[name] = find_features(table, label, fitted, self.selected_[view])
            else:
                _check_columns(table, label, fitted, is_named=False)
                places[name] = self.selected_[view]
            self._check_values(take_columns(table, places[name]), label, view)
            reduced[name] = self._reduce_view(table, view, places[name])
        return in_same_container(X, reduced, places)

    def _reduce_view(self, table: Any, view: int, columns: Indices) -> Any:
        kept, names = reduce_table(table, columns), self.feature_names_[view][self.selected_[view]]
        return kept if sparse.issparse(kept) or is_anndata(kept) else self._as_output(kept, names)

    def _check_values(self, table: Any, label: str, view: int | None = None) -> None:
        """Check one view's values, or those of all views side by side."""
        imputes = per_view("impute", self.impute, self.view_names_)
        if not is_lazy(bare(table)):
            check_values(table, label, max(imputes, key=bool) if view is None else imputes[view])

    def inverse_transform(self, X: Any) -> Any:
        """Put the selected features back in their places, with zeros for the rest.

        Parameters
        ----------
        X : one matrix of shape (n_samples, n_selected), or a list or dict of them
            As `transform` returns it.

        Returns
        -------
        widened : ndarray or sparse matrix of shape (n_samples, n_features)
            Or a list or dict with one for each view.
        """
        check_is_fitted(self)
        if not is_collection(X):
            return _widen(X, "X", np.flatnonzero(self.get_support()), self.n_features_in_)
        views = members(X)
        labels, widths = map(label_of, self.view_names_), map(len, self.scores_)
        wide = map(_widen, per_view("X", views, self.view_names_), labels, self.selected_, widths)
        return in_same_container(views, dict(zip(self.view_names_, wide, strict=True)))

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit to `X`, then keep its selected features. `y` is ignored."""
        return self.fit(X, **fit_params).transform(X)

    def get_support(self, indices: bool = False) -> Mask | Indices:
        """Tell which of the joined columns are selected.

        Parameters
        ----------
        indices : bool, default=False
            Return positions in place of a mask.

        Returns
        -------
        support : ndarray
            A mask of shape (n_features,), or the ascending positions where it is true.
        """
        check_is_fitted(self)
        mask = np.zeros(self.n_features_in_, dtype=bool)
        for columns, selected in zip(self._columns, self.selected_, strict=True):
            mask[columns[selected]] = True
        return np.flatnonzero(mask) if indices else mask

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the selected columns of the joined views.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names for all joined columns. By default one matrix keeps its own names, and the
            features of a list or dict of views are called ``<view>__<feature>``.

        Returns
        -------
        names : ndarray of str objects
        """
        check_is_fitted(self)
        known = getattr(self, "feature_names_in_", None)
        if input_features is not None:
            names = np.asarray(input_features, dtype=object)
            if known is not None and not np.array_equal(known, names):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(names) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to the number of features "
                    f"({self.n_features_in_}), but has {len(names)}."
                )
        elif self._from_collection:
            names = self._joined_names()
        else:
            names = generic_names(self.n_features_in_) if known is None else known
        return names[self.get_support()]

    def feature_table(self) -> "pd.DataFrame":
        """Tabulate the result by feature name. Needs the ``pandas`` extra.

        Returns
        -------
        table : pandas.DataFrame
            One row per feature, by view and then by rank, with the columns ``view``,
            ``feature``, ``rank``, ``score`` and ``selected``, and for `CDMAFS` also ``gain``.
        """
        check_is_fitted(self)
        pandas = import_extra("pandas", "feature_table")
        tables = []
        for view, name in enumerate(self.view_names_):
            ranks = self.ranking_[view]
            columns = {
                "view": [name] * len(ranks),
                "feature": self.feature_names_[view],
                "rank": ranks,
                "score": self.scores_[view],
                "selected": selected_mask(self, view),
            }
            if hasattr(self, "gains_"):
                columns["gain"] = self.gains_[view]
            tables.append(pandas.DataFrame(columns).sort_values("rank"))
        return pandas.concat(tables, ignore_index=True)

    def _as_output(self, table: Any, names: np.ndarray) -> Any:
        """Put a table in the container that `set_output` or the global setting asks for."""
        own = getattr(self, "_sklearn_output_config", {})
        container = own.get("transform", get_config()["transform_output"])
        if container == "default":
            return table
        table = (
            table.to_df() if is_anndata(table) else table.to_pandas() if is_xarray(table) else table
        )
        wrapper = FunctionTransformer(feature_names_out=lambda *_: names)
        return wrapper.set_output(transform=container).fit_transform(table)

    def _joined_names(self) -> np.ndarray:
        return np.concatenate(list(map(joined_names, self.view_names_, self.feature_names_)))

    def _without_unread(self, parts: Parts) -> Parts:
        """Drop the columns whose values the fit did not read."""
        return parts

    def _given_to_fit(self) -> list[tuple[str, ...]]:
        return []

    def _match(self, X: Any) -> Parts:
        """Return the views of `X` in the fitted order, once their columns match the fitted ones."""
        check_is_fitted(self)
        if not is_collection(X):
            whole = self._match_whole(as_table(X, "X"))
            tables = [take_columns(whole, columns, copy=False) for columns in self._columns]
            return Parts(self.view_names_, tables, self._columns, self.n_features_in_, whole)
        tables = per_view("X", members(X), self.view_names_)
        parts = split(dict(zip(self.view_names_, tables, strict=True)))
        for view, table in enumerate(parts.tables):
            label, names = label_of(parts.names[view]), self.feature_names_[view]
            _check_columns(table, label, names, is_named=self._has_names[view])
        return parts

    def _match_whole(self, whole: Any) -> Any:
        known = getattr(self, "feature_names_in_", None)
        if self._from_collection and all(self._has_names) and column_names(whole) is not None:
            found, plain = feature_names(whole), np.concatenate(self.feature_names_)
            if not (np.array_equal(found, plain) or np.array_equal(found, self._joined_names())):
                raise ValueError(
                    "X has other columns than the views seen in fit, or another order. "
                    "Pass the views themselves, or join them in the order of view_names_."
                )
        elif isinstance(whole, LabelledMatrix) and known is not None:
            _check_columns(whole, "X", known, is_named=True)
        else:
            validate_data(self, bare(whole), skip_check_array=True, reset=False)
        return whole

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
        self.__dict__.update(self._migrate(state, version))

    def _migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Bring a state of an earlier format up to date."""
        return state


def read_parts(selector: MultiViewSelector, X: Any) -> Parts:
    """Take the views out of `X`, as this selector's `fit` would."""
    return selector._split(X)


def selected_mask(selector: MultiViewSelector, view: int) -> Mask:
    """Tell which of a view's columns are selected."""
    return selector.ranking_[view] <= len(selector.selected_[view])


def given_to_fit(selector: MultiViewSelector) -> list[tuple[str, ...]]:
    """List groups of the arguments of `fit`, of each of which the selector was given one."""
    return selector._given_to_fit() if hasattr(selector, "selected_") else []


def joined_names(view_name: Any, features: np.ndarray) -> np.ndarray:
    """Name a view's features so that they differ from every other view's."""
    prefix = f"view{view_name}" if isinstance(view_name, int) else view_name
    return np.array([f"{prefix}__{name}" for name in features], dtype=object)


def _check_columns(table: Any, label: str, fitted: np.ndarray, *, is_named: bool) -> None:
    if table.shape[1] != len(fitted):
        raise ValueError(
            f"{label} has {table.shape[1]} features, but had {len(fitted)} in fit. "
            "Pass the same columns."
        )
    if is_named and column_names(table) is not None:
        for found, expected in zip(feature_names(table), fitted, strict=True):
            if found != expected:
                raise ValueError(
                    f"{label} has the column {found!r} where fit saw {expected!r}. "
                    "Pass the same columns in the same order."
                )


def _widen(data: Any, label: str, columns: Indices, width: int) -> Any:
    values = loaded(bare(as_table(data, label)))
    if values.shape[1] != len(columns):
        raise ValueError(
            f"{label} has {values.shape[1]} features, but {len(columns)} were selected. "
            "Pass what transform returns."
        )
    return widen(values if sparse.issparse(values) else as_numbers(values, label), columns, width)
