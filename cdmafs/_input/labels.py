"""Read labels of the samples, or a graph that is given in their place."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.graphs import subgraph
from cdmafs._core.records import Study
from cdmafs._core.types import Indices, Sparse
from cdmafs._input.matrices import is_instance, is_pandas, is_xarray
from cdmafs._input.samples import find_samples
from cdmafs._input.values import check_graph


def holds_labels(graph: Any) -> bool:
    """Tell a list of labels, or one column of them, from a square matrix."""
    if isinstance(graph, str):
        raise ValueError(
            f"graph is the text {graph!r}, but must be a matrix or one label for each sample. "
            "To name a column of obs, use select_features(..., graph=...)."
        )
    if isinstance(graph, Mapping) or sparse.issparse(graph):
        return isinstance(graph, Mapping)
    shape = graph.shape if hasattr(graph, "shape") else np.asarray(graph, object).shape
    return len(shape) == 1 or shape[1:] == (1,)


def graph_in_order(graph: Any, ids: np.ndarray | None) -> Any:
    """Put a data frame's rows and columns in the order of these sample IDs."""
    if not is_pandas(graph) or ids is None:
        return graph
    rows, columns = (find_samples(ids, axis, "graph") for axis in graph.axes)
    return graph.iloc[rows, columns]


def read_graph(graph: Any, study: Study) -> Sparse:
    """Return the symmetric part of the caller's graph, in our order of the samples."""
    matrix = check_graph(graph_in_order(graph, study.sample_ids), study.n_samples)
    if not (matrix.data != matrix.data[:1]).any() and matrix.nnz in (0, study.n_samples**2):
        raise ValueError("graph is constant, so no feature aligns better than another. Link some.")
    return subgraph((matrix + matrix.T) / 2, study.order)


def labels_in_order(graph: Any, ids: np.ndarray | None, name: str = "graph") -> np.ndarray:
    """Return the labels in the order of these sample IDs. A sample without an entry gets None."""
    labels, own_ids = labels_and_ids(graph.tolist() if np.ma.isMaskedArray(graph) else graph)
    if own_ids is not None and ids is not None:
        places = find_samples(ids, own_ids, name, may_lack=True)
        labels = [None if place < 0 else labels[place] for place in places]
    elif isinstance(graph, Mapping):
        raise ValueError(
            f"{name} gives labels by sample ID, but the views have none. Pass an array."
        )
    return np.fromiter(labels, object)


def read_labels(graph: Any, study: Study, name: str = "graph") -> Indices:
    """Return a number for each sample's label, or -1, in our order of the samples."""
    labels = labels_in_order(graph, study.sample_ids, name)
    if len(labels) != study.n_samples:
        raise ValueError(
            f"{name} has {len(labels):,} labels, but there are {study.n_samples:,} samples. Give "
            "one for each sample, with None for an unlabelled one, or a Series indexed by ID."
        )
    number_of: dict[Any, int] = {}
    ordered = (labels[sample] for sample in study.order.tolist())
    numbers = np.array(
        [-1 if is_missing(one) else number_of.setdefault(one, len(number_of)) for one in ordered]
    )
    _check_classes(numbers, name, "")
    for view in study.views:
        _check_classes(numbers[view.rows], name, f" among the samples of view {view.name!r}")
    return numbers


def _check_classes(numbers: Indices, name: str, where: str) -> None:
    sizes = np.unique(numbers[numbers >= 0], return_counts=True)[1]
    if len(sizes) < 2:
        found = "only one class" if len(sizes) else "only missing labels"
        raise ValueError(
            f"{name} has {found}{where}, so there is nothing to tell apart. Label samples of at "
            "least two classes."
        )
    if sizes.max() == 1:
        raise ValueError(
            f"{name} gives every sample a label of its own{where}, so no two belong together. Pass "
            "classes, such as cell types, and not IDs or measurements."
        )


def is_score(labels: Sequence[Any]) -> bool:
    """Tell numbers with many levels, which are fractions or else often belong to one sample."""
    if len(sizes := Counter(labels)) ** 2 <= len(labels):
        return False
    try:
        has_fractions = any(float(label) % 1 for label in sizes)
    except (TypeError, ValueError):
        return False
    return has_fractions or list(sizes.values()).count(1) ** 2 > len(labels)


def labels_and_ids(batches: Any, name: str = "labels") -> tuple[list[Any], Any]:
    """Return the labels, and their sample IDs if they have any."""
    if isinstance(batches, Mapping):
        return list(batches.values()), list(batches)
    if is_pandas(batches):  # each combination of the columns is a batch
        return list(batches.itertuples(index=False, name=None)), batches.index
    if is_xarray(batches) and batches.ndim == 1 and batches.dims[0] in batches.coords:
        batches = batches.to_series()
    if is_instance(batches, "pandas", "Series"):
        return batches.tolist(), batches.index
    labels = np.asarray(batches, dtype=object)
    if labels.ndim not in (1, 2):
        raise ValueError(
            f"{name} must hold one label for each sample, not a {type(batches).__name__}. "
            "Pass the column of obs itself, not its name."
        )
    return labels.tolist() if labels.ndim == 1 else list(map(tuple, labels)), None


def is_missing(label: Any) -> bool:
    """Tell None, NaN and their like, or a combination of labels that holds one."""
    if isinstance(label, tuple):
        return any(map(is_missing, label))
    # NaN and NaT are unequal to themselves, and comparing pandas.NA gives no boolean.
    return (
        label is None or not isinstance(is_same := label == label, bool | np.bool_) or not is_same
    )
