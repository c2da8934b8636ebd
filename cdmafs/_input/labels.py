"""Read labels of the samples, or a graph that is given in their place."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cdmafs._core.graphs import subgraph
from cdmafs._core.records import Study
from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._input.keywords import check_number
from cdmafs._input.matrices import is_pandas, is_xarray
from cdmafs._input.samples import find_samples
from cdmafs._input.values import check_graph

_FEW_CLASSES = 10  # so many numbers pass as classes, however few the samples
_MOST_LEVELS = 10


def with_given(study: Study, graph: Any, class_weight: Any = None) -> Study:
    """Add the argument `graph` to a study, and the weights of its classes."""
    if graph is None or not holds_labels(graph):
        if class_weight is not None:
            raise ValueError("class_weight needs labels. Pass them to fit, as graph=.")
        return study if graph is None else replace(study, graph=read_graph(graph, study))
    labels = read_labels(graph, study)
    columns = in_sample_order(graph, study.sample_ids, "graph", may_lack=True).iloc[study.order]
    levels = [pd.factorize(column)[0] for _, column in columns.items()]
    coarser = [level for level in levels if 0 < level.max() < labels.max()]
    weights = None if class_weight is None else _sample_weights(class_weight, columns)
    return replace(study, labels=labels, levels=coarser, weights=weights)


def _sample_weights(class_weight: Any, columns: pd.DataFrame) -> Floats:
    """Return each sample's weight, which is the product of its classes' at all levels."""
    if not isinstance(class_weight, Mapping | pd.Series):
        raise TypeError(f"class_weight must be a dict by class, not {class_weight!r}.")
    weights, labels = np.ones(len(columns)), columns.astype(object)
    for name, weight in class_weight.items():
        if not (is_member := labels.isin([name]).any(axis=1).to_numpy()).any():
            known = labels.stack().dropna().unique().tolist()
            raise ValueError(
                f"class_weight names {name!r}, which is no class. The classes are {known}."
            )
        weights[is_member] *= check_number(f"class_weight[{name!r}]", weight, allow_zero=True)
    if not weights.any():
        raise ValueError("class_weight is 0 for every class. Give some a weight above 0.")
    return weights / weights.max() + 1e-12


def holds_labels(graph: Any) -> bool:
    """Tell a list of labels, or a column of them for each level, from a square matrix."""
    if isinstance(graph, Mapping) or sparse.issparse(graph):
        return not sparse.issparse(graph)  # the DOK format is a dict
    shape = graph.shape if hasattr(graph, "shape") else np.asarray(graph, object).shape
    is_table = len(shape) == 2 and shape[1] < min(shape[0], _MOST_LEVELS)
    is_table = is_table and (is_pandas(graph) or np.asarray(graph).dtype.kind != "f")
    return is_table or shape[1:] in ((), (1,))


def read_graph(graph: Any, study: Study) -> Sparse:
    """Return the symmetric part of the caller's graph, in our order of the samples."""
    if is_pandas(graph) and study.sample_ids is not None:
        rows, columns = (find_samples(study.sample_ids, axis, "graph") for axis in graph.axes)
        graph = graph.iloc[rows, columns]
    matrix = check_graph(graph, study.n_samples)
    if not (matrix.data != matrix.data[:1]).any() and matrix.nnz in (0, study.n_samples**2):
        raise ValueError("graph is constant, so no feature aligns better than another. Link some.")
    return subgraph((matrix + matrix.T) / 2, study.order)


def read_labels(graph: Any, study: Study, name: str = "graph") -> Indices:
    """Return a number for each sample's label, or -1, in our order of the samples."""
    columns = in_sample_order(graph, study.sample_ids, name, study.n_samples, may_lack=True)
    numbers = pd.factorize(combine(columns)[study.order])[0]
    subsets = {f" among the samples of view {v.name!r}": numbers[v.rows] for v in study.views}
    for where, own in ({"": numbers} | subsets).items():
        if len(sizes := np.unique(own[own >= 0], return_counts=True)[1]) < 2:
            found = "only one class" if len(sizes) else "only missing labels"
            raise ValueError(
                f"{name} has {found}{where}, so there is nothing to tell apart. Label samples of "
                "at least two classes."
            )
        if sizes.max() == 1:
            raise ValueError(
                f"{name} gives every sample a label of its own{where}, so no two belong together. "
                "Pass classes, such as cell types, and not IDs or measurements."
            )
    refuse_scores(columns, name, "Cut it into a few classes, with pandas.qcut for example.")
    return numbers


def labels_in_order(graph: Any, ids: np.ndarray | None, name: str = "graph") -> np.ndarray:
    """Return the labels in the order of these sample IDs. A sample without an entry gets None."""
    return combine(in_sample_order(graph, ids, name, may_lack=True))


def in_sample_order(
    given: Any, ids: Any, name: str, count: int | None = None, *, may_lack: bool = False
) -> pd.DataFrame:
    """Return a row for each sample, matched by ID if both sides have IDs."""
    columns, own_ids = _as_frame(given, name)
    if own_ids is not None and ids is not None:
        places = find_samples(ids, own_ids, name, may_lack=may_lack)
        if (places < 0).any():  # which would turn whole numbers into floats
            columns = columns.convert_dtypes(convert_string=False)
        return columns.reindex(places).reset_index(drop=True)
    if isinstance(given, Mapping):
        raise ValueError(f"{name} is given by sample ID, but the views have none. Pass an array.")
    if count not in (None, len(columns)):
        raise ValueError(
            f"{name} has {len(columns):,} entries, but there are {count:,} samples. Give one for "
            "each sample, or a pandas Series that is indexed by sample ID."
        )
    return columns


def combine(columns: pd.DataFrame) -> np.ndarray:
    """Return each row's label, which is a tuple if there are several columns, or else None."""
    rows = columns.itertuples(index=False, name=None)
    labels = np.fromiter(columns.iloc[:, 0].tolist() if columns.shape[1] == 1 else rows, object)
    labels[columns.isna().any(axis=1)] = None
    return labels


def refuse_scores(columns: pd.DataFrame, name: str, cure: str) -> None:
    """Refuse a continuous score where classes are wanted. A categorical column holds classes."""
    for _, column in columns.select_dtypes(exclude="category").items():
        sizes = column.value_counts()
        levels = pd.to_numeric(sizes.index, errors="coerce").to_numpy(float, na_value=np.nan)
        if len(sizes) ** 2 <= max(sizes.sum(), _FEW_CLASSES**2) or not np.isfinite(levels).all():
            continue
        # Numbered classes leave no gaps, or seldom hold a single sample. Text such as "2.1" may
        # name a subcluster.
        has_fractions = (levels % 1).any()
        is_scattered = has_fractions or np.ptp(levels) >= len(levels)
        is_real = has_fractions and not isinstance(sizes.index[0], str)
        if is_real or (is_scattered and (sizes == 1).sum() ** 2 > sizes.sum()):
            raise ValueError(
                f"{name} holds a continuous score: {len(sizes):,} different numbers among "
                f"{sizes.sum():,} samples. {cure} If they are classes, make them categorical."
            )


def _as_frame(given: Any, name: str) -> tuple[pd.DataFrame, Any]:
    """Return one or more columns with numbered rows, and their sample IDs if they have any."""
    if is_xarray(given) and given.ndim and given.dims[0] in given.coords:
        given = given.to_pandas()
    if isinstance(given, Mapping):
        return pd.Series(list(given.values()), dtype=object).to_frame(), list(given)
    if isinstance(given, pd.Series | pd.DataFrame):
        return pd.DataFrame(given).reset_index(drop=True), given.index
    if isinstance(given, pd.Categorical):
        return pd.DataFrame(given), None
    table = np.asarray(given.tolist() if np.ma.isMaskedArray(given) else given, object)
    if table.ndim not in (1, 2):
        raise ValueError(
            f"{name} must hold an entry for each sample, not a {type(given).__name__}. Pass the "
            "column of obs itself, or use select_features, which takes its name."
        )
    return pd.DataFrame(table), None
