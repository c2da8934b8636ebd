"""Recognise the arrays of a MATLAB file that are not plain views: labels, masks and triplets."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdmafs._core.arrays import to_dense
from cdmafs.io._guards import FileError, SizeLimit

Arrays = dict[str, Any]

_LABEL_NAME = re.compile(r"(^|[._])(y|gt|gnd)\d*($|_)|label|truth|class|target", re.IGNORECASE)


def cell_of(name: str) -> str:
    """Return the name without its cell indices, which the entries of one cell have in common."""
    return re.sub(r"\{\d+\}", "", name)


def by_cell(arrays: Arrays) -> dict[str, Arrays]:
    """Group the entries of each cell; any other array is a group of one."""
    cells: dict[str, Arrays] = defaultdict(dict)
    for name, array in arrays.items():
        cells[cell_of(name)][name] = array
    return cells


def is_text(array: Any) -> bool:
    return array.dtype.kind == "U"


def is_matrix(array: Any) -> bool:
    return array.ndim == 2 and not is_text(array)


def is_binary(array: Any) -> bool:
    values = array.data if sp.issparse(array) else array
    return not is_text(array) and bool(((values == 0) | (values == 1)).all())


def is_equal(first: Any, second: Any) -> bool:
    if first.shape != second.shape or is_text(first) != is_text(second):
        return False
    if sp.issparse(first) or sp.issparse(second):
        return (sp.csr_array(first) != sp.csr_array(second)).nnz == 0
    return np.array_equal(first, second, equal_nan=not is_text(first))


def copy_in(group: Arrays, array: Any) -> str | None:
    """Return the name of a matrix in `group` that equals `array` or its transpose."""
    for name, other in group.items():
        if is_equal(other, array) or is_equal(other, array.T):
            return name
    return None


def _is_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "biu" or bool((values == np.round(values)).all())


def has_label_name(name: str) -> bool:
    return _LABEL_NAME.search(cell_of(name)) is not None


def could_be_labels(name: str, array: Any) -> bool:
    """Tell whether `array` is a vector of classes. Sample IDs differ in having no repeats."""
    if array.ndim != 1 or len(array) < 2:
        return False
    if is_text(array):
        return 1 < len(set(array)) < len(array)
    known = array[~np.isnan(array)]
    return _is_whole(known) and (has_label_name(name) or 1 < len(np.unique(known)) < len(known))


def as_labels(array: Any, n_samples: int) -> np.ndarray | None:
    """Return one class per sample from a vector or a one-hot matrix, and otherwise None."""
    if n_samples not in array.shape or array.ndim > 2:
        return None
    if array.ndim == 1:
        return array
    if is_text(array) or max(array.shape) > n_samples or array.shape[0] == array.shape[1]:
        return None
    array = array if array.shape[0] == n_samples else array.T
    hot = array == 1
    # The other entries are 0, or -1 in files made for one-against-all classifiers.
    if (hot.sum(axis=1) == 1).all() and (is_binary(array) or (abs(to_dense(array)) == 1).all()):
        return np.ravel(hot.argmax(axis=1))
    return None


def is_label_matrix(name: str, array: Any, n_samples: int) -> bool:
    several_each = has_label_name(name) and is_binary(array)
    return several_each or as_labels(array, n_samples) is not None


def same_classes(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two label vectors group the samples alike, whatever they call the classes."""
    codes = [np.unique(labels, return_inverse=True)[1] for labels in (first, second)]
    return len(set(zip(*codes, strict=True))) == codes[0].max() + 1 == codes[1].max() + 1


def join_presence_vectors(arrays: Arrays) -> Arrays:
    """Replace a cell of different 0/1 vectors, one per view, by the mask that they make up."""
    joined = dict(arrays)
    for name, cell in by_cell(arrays).items():
        first, *others = vectors = list(cell.values())
        alike = all(v.ndim == 1 and v.shape == first.shape and is_binary(v) for v in vectors)
        if alike and not all(is_equal(first, other) for other in others):
            joined = {key: array for key, array in joined.items() if key not in cell}
            joined[name] = np.column_stack(vectors)
    return joined


def as_mask(array: Any, n_samples: int, n_views: int) -> np.ndarray | None:
    """Return a 0/1 matrix with an entry per sample and view as booleans, a row for each view."""
    if sorted(array.shape) != sorted((n_samples, n_views)) or not is_binary(array):
        return None
    return to_dense(array if array.shape[0] == n_views else array.T).astype(bool)


def holds_values(view: Any) -> np.ndarray:
    """Tell for each row whether it has an entry other than zero and NaN."""
    return (view > 0).sum(axis=1) + (view < 0).sum(axis=1) > 0


def blank_rows(view: Any, absent: np.ndarray) -> Any:
    """Return `view` with NaN throughout the rows that `absent` marks."""
    if not absent.any():
        return view
    blanks = np.where(absent, np.nan, 0).astype(np.result_type(view.dtype, np.float32))[:, None]
    if sp.issparse(view):
        return view + sp.csr_array(blanks) @ sp.csr_array(np.ones((1, view.shape[1]), blanks.dtype))
    return view + blanks


def expand_triplets(arrays: Arrays, limit: SizeLimit, features_in_rows: bool | None) -> Arrays:
    """Replace each list of (row, column, value) by the sparse matrix that it describes."""
    lists = {name: array for name, array in arrays.items() if _could_be_triplets(array)}
    extents = {n for name, array in arrays.items() if name not in lists for n in array.shape}
    n_labels = {len(array) for name, array in arrays.items() if could_be_labels(name, array)}
    expanded = dict(arrays)
    for name, triplets in lists.items():
        # With one row per sample, it is a view that happens to have three features.
        if len(triplets) in extents:
            continue
        positions = triplets[:, :2]
        base = min(int(positions.min()), 1)
        shape = [int(last) + 1 - base for last in positions.max(axis=0)]
        if not extents.intersection(shape):
            _add_empty_samples(shape, n_labels, features_in_rows)
        limit.claim_array(name, shape, n_stored=len(triplets))
        rows, columns = positions.T.astype(np.int64) - base
        expanded[name] = sp.csr_array((triplets[:, 2], (rows, columns)), shape=tuple(shape))
    return expanded


def _add_empty_samples(shape: list[int], n_labels: set[int], features_in_rows: bool | None) -> None:
    """Extend `shape` to the labels, since empty samples at the end leave no trace in a list.

    If the columns are nearer to that length than the rows, only `features_in_rows` can decide.
    """
    gaps = [min((n - extent for n in n_labels if n > extent), default=0) for extent in shape]
    if features_in_rows is not None or not 0 < gaps[1] < gaps[0]:
        axis = int(bool(features_in_rows))
        shape[axis] += gaps[axis]


def _could_be_triplets(array: Any) -> bool:
    if sp.issparse(array) or not is_matrix(array) or array.shape[1] != 3:
        return False
    positions = array[:, :2]
    return (
        bool(np.isfinite(positions).all() and _is_whole(positions) and positions.min() >= 0)
        and positions.max(axis=0).min() < len(array)
        and len(np.unique(positions, axis=0)) == len(array)
    )


def lookup(arrays: Arrays, name: str) -> Arrays:
    """Return the array called `name`, or those inside the cell or struct of that name."""
    found = {
        key: array
        for key, array in arrays.items()
        if name in (key, cell_of(key)) or key.startswith((f"{name}.", f"{name}{{"))
    }
    if not found:
        raise FileError(f"no array is called {name!r}. There are: {', '.join(by_cell(arrays))}.")
    return found
