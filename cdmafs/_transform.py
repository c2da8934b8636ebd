"""What a fitted selector does with new data: match its columns, reduce it and name the result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted, validate_data

from cdmafs._core.types import Indices, Mask
from cdmafs._input import containers, matrices
from cdmafs._input.annotated import as_fitted_layers
from cdmafs._input.containers import Parts, label_of, take_columns
from cdmafs._input.keywords import per_view
from cdmafs._input.matrices import LabelledMatrix, as_table, bare, column_names, feature_names
from cdmafs._input.reduced import in_same_container, reduce_table
from cdmafs._input.values import as_numbers, check_values

_MOST_LISTED = 20


# scikit-learn's own wrapper for `set_output` would take a list of views for a list of rows.
class SelectionTransformer(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """The methods that apply a selection. `MultiViewSelector` records what they read."""

    impute: Any
    view_names_: list[Any]
    feature_names_: list[np.ndarray]
    selected_: list[Indices]
    _columns: list[Indices]  # where each view's features sit among the joined columns
    _has_names: list[bool]
    _from_collection: bool
    _layers: dict[str, Any] | None = None  # where `select_features` found each view's values

    def transform(self, X: Any) -> Any:
        """Keep the selected features.

        Parameters
        ----------
        X : list or dict of views, MuData, or one matrix
            With any rows. Named columns are matched by name, so they may come in any order, among
            other features, and a dict or MuData may lack some views. As in scikit-learn, a fit to
            one data frame needs one with exactly its columns.

        Returns
        -------
        reduced : same kind of container as `X`
            The caller's own values, dtypes, sparsity and row order. A lazy view stays lazy.
        """
        check_is_fitted(self)
        if matrices.is_anndata(X) and self._from_collection and len(self.view_names_) == 1:
            return self.transform([X])[0]
        imputes = per_view("impute", self.impute, self.view_names_)
        if not containers.is_collection(X):
            return self._transform_joined(as_table(X, "X"), max(imputes, key=bool))
        reduced, places = {}, {}
        for view, table in self._tables_of(X, may_lack=True).items():
            name, selected = self.view_names_[view], self.selected_[view]
            places[name] = self._find_in_view(table, view, selected)
            _check_values(
                take_columns(table, places[name]),
                label_of(name),
                imputes[view],
            )
            reduced[name] = kept = reduce_table(table, places[name])
            if not (sparse.issparse(kept) or matrices.is_anndata(kept)):
                reduced[name] = self._as_output(kept, self.feature_names_[view][selected])
        return in_same_container(X, reduced, places)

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
        if not containers.is_collection(X):
            return _widen(X, "X", np.flatnonzero(self.get_support()), self.n_features_in_)
        views = containers.members(X)
        labels, widths = map(containers.label_of, self.view_names_), map(len, self._columns)
        wide = map(_widen, per_view("X", views, self.view_names_), labels, self.selected_, widths)
        return in_same_container(views, dict(zip(self.view_names_, wide, strict=True)))

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Any:
        """Fit to `X`, then keep its selected features. `y` is ignored."""
        return self.fit(X, y, **fit_params).transform(X)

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
            names = matrices.generic_names(self.n_features_in_) if known is None else known
        return names[self.get_support()]

    def _transform_joined(self, whole: Any, impute: str | None) -> Any:
        columns = self._find_in_joined(whole, np.flatnonzero(self.get_support()))
        # scikit-learn expects a bad value to be refused even if its column is dropped.
        is_plain = not isinstance(whole, LabelledMatrix) and not self._from_collection
        read = self._cut(whole) if is_plain else None
        if read and hasattr(self, "_is_allowed"):  # the fit did not read the excluded ones
            read = containers.without_excluded(read, self._is_allowed)
        for table in read.tables if read else [take_columns(whole, columns)]:
            _check_values(table, "X", impute)
        kept, names = reduce_table(whole, columns), self.get_feature_names_out()
        if is_plain and column_names(kept) and not self._has_names[0]:
            kept.columns = list(names)  # as in scikit-learn, the names that `fit` knew
        return self._as_output(kept, names)

    def _match(self, X: Any) -> Parts:
        """Return the views of `X`, with the fitted columns, all in the fitted order."""
        check_is_fitted(self)
        if not containers.is_collection(X := as_fitted_layers(X, self._layers)):
            whole = as_table(X, "X")
            places = self._find_in_joined(whole, np.arange(self.n_features_in_))
            return self._cut(take_columns(whole, places, copy=False))
        views = {}
        for view, table in self._tables_of(X).items():
            places = self._find_in_view(table, view, np.arange(len(self._columns[view])))
            views[self.view_names_[view]] = take_columns(table, places, copy=False)
        return containers.split(views)

    def _cut(self, whole: Any) -> Parts:
        tables = [take_columns(whole, own, copy=False) for own in self._columns]
        return Parts(self.view_names_, tables, self._columns, self.n_features_in_, whole)

    def _tables_of(self, X: Any, *, may_lack: bool = False) -> dict[int, Any]:
        """Return the views of a collection, by their position in the fit."""
        given, names = containers.members(X), self.view_names_
        if not (may_lack and isinstance(given, Mapping) and given and set(given) <= set(names)):
            given = dict(zip(names, per_view("X", given, names), strict=True))
        return {names.index(name): as_table(data, label_of(name)) for name, data in given.items()}

    def _find_in_view(self, table: Any, view: int, wanted: Indices) -> Indices:
        label, fitted = label_of(self.view_names_[view]), self.feature_names_[view]
        return _find_columns(table, label, fitted, wanted, is_named=self._has_names[view])

    def _find_in_joined(self, whole: Any, wanted: Indices) -> Indices:
        fitted = getattr(self, "feature_names_in_", None)
        if self._from_collection and all(self._has_names) and column_names(whole) is not None:
            fitted = self._joined_names()
            if not set(fitted) & set(feature_names(whole)):
                fitted = np.concatenate(self.feature_names_)
        elif fitted is None or not isinstance(whole, LabelledMatrix):
            validate_data(self, bare(whole), skip_check_array=True, reset=False)
            return wanted
        return _find_columns(whole, "X", fitted, wanted, is_named=True)

    def _as_output(self, table: Any, names: np.ndarray) -> Any:
        """Put a table in the container that `set_output` or the global setting asks for."""
        own = getattr(self, "_sklearn_output_config", {})
        container = own.get("transform", get_config()["transform_output"])
        if container == "default":
            return table
        table = table.to_df() if matrices.is_anndata(table) else table
        table = table.to_pandas() if matrices.is_xarray(table) else table
        wrapper = FunctionTransformer(feature_names_out=lambda *_: names)
        return wrapper.set_output(transform=container).fit_transform(table)

    def _joined_names(self) -> np.ndarray:
        return np.concatenate(list(map(joined_names, self.view_names_, self.feature_names_)))


def joined_names(view_name: Any, features: np.ndarray) -> np.ndarray:
    """Name a view's features so that they differ from every other view's."""
    prefix = f"view{view_name}" if isinstance(view_name, int) else view_name
    return np.array([f"{prefix}__{name}" for name in features], dtype=object)


def _find_columns(
    table: Any, label: str, fitted: np.ndarray, wanted: Indices, *, is_named: bool
) -> Indices:
    """Return where a table has these fitted columns: by name if both have names, else in place."""
    if not is_named or column_names(table) is None:
        if table.shape[1] != len(fitted):
            raise ValueError(
                f"{label} has {table.shape[1]} features, but had {len(fitted)} in fit. "
                "Pass the same columns."
            )
        return wanted
    found, names = pd.Index(feature_names(table)), pd.Index(fitted)[wanted]
    if np.array_equal(found, fitted):
        return wanted
    if len(absent := names[~names.isin(found)]):
        raise ValueError(
            f"{label} lacks {len(absent)} of the {len(names)} features that are needed: "
            f"{_listed(absent)}."
        )
    repeated = found[found.duplicated()].append(pd.Index(fitted[pd.Index(fitted).duplicated()]))
    if len(repeated := names.intersection(repeated)):
        raise ValueError(
            f"{label} cannot be matched by name, since several features are called "
            f"{_listed(repeated)}. Pass the columns of the fit, in their order."
        )
    return found.get_indexer_for(names)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more


def _check_values(table: Any, label: str, impute: str | None) -> None:
    if not matrices.is_lazy(bare(table)):
        check_values(table, label, impute)


def _widen(data: Any, label: str, columns: Indices, width: int) -> Any:
    """Return a matrix that has these values in these columns, and zeros in the rest."""
    values = matrices.loaded(bare(as_table(data, label)))
    if values.shape[1] != len(columns):
        raise ValueError(
            f"{label} has {values.shape[1]} features, but {len(columns)} were selected. "
            "Pass what transform returns."
        )
    values = values.tocsr() if sparse.issparse(values) else as_numbers(values, label)
    return values @ sparse.eye_array(width, dtype=bool, format="csr")[columns]
