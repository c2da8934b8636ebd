"""Tell the arrays of a MATLAB file apart: views, labels, masks, triplets and names."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdmafs._core.arrays import to_dense
from cdmafs.io._reading import FileError, SizeLimit, describe, is_whole

Arrays = dict[str, Any]
LABEL_NAME = re.compile(r"(^|[._])(y|gt|gnd)\d*($|[_{])|label|truth|class|target", re.IGNORECASE)
_OF_OTHERS = re.compile("class|label|categor|sample|topic", re.IGNORECASE)  # lists of other names


def cell_of(name: str) -> str:
    """Return the name without its cell indices, which the entries of one cell have in common."""
    return re.sub(r"\{\d+\}", "", name)


def lookup(arrays: Arrays, name: str) -> Arrays:
    """Return the array called `name`, or those inside the cell or struct of that name."""
    inside = f"{name}.", f"{name}{{"
    if not (found := [k for k in arrays if name in (k, cell_of(k)) or k.startswith(inside)]):
        known = ", ".join(dict.fromkeys(map(cell_of, arrays)))
        raise FileError(f"no array is called {name!r}. There are: {known}.")
    return {key: arrays[key] for key in found}


def is_text(array: Any) -> bool:
    return array.dtype.kind == "U"


def is_binary(array: Any) -> bool:
    values = array.data if sp.issparse(array) else array
    return not is_text(array) and bool(((values == 0) | (values == 1)).all())


def has_copy(group: Arrays, array: Any) -> bool:
    """Tell whether a matrix in `group` equals `array` or its transpose."""
    pairs = [(a, b) for a in group.values() for b in (array, array.T) if a.shape == b.shape]
    # Comparing with itself counts the NaN, which equal nothing.
    return any((a != b).sum() == (a != a).sum() == (b != b).sum() for a, b in pairs)


def could_be_labels(name: str, array: Any) -> bool:
    """Tell whether `array` is a vector of classes. Sample IDs differ in having no repeats."""
    if array.ndim != 1 or len(array) < 2:
        return False
    if is_text(array):
        return 1 < len(set(array)) < len(array)
    known = array[~np.isnan(array)]
    return is_whole(known) and bool(LABEL_NAME.search(name) or 1 < len(set(known)) < len(known))


def as_labels(array: Any, n_samples: int) -> np.ndarray | None:
    """Return one class per sample from a vector or a one-hot matrix, and otherwise None."""
    if array.ndim != 2 or is_text(array) or not min(array.shape) < max(array.shape) == n_samples:
        return array if array.shape == (n_samples,) else None
    hot = (array if array.shape[0] == n_samples else array.T) == 1
    # The other entries are 0, or -1 in files made for one-against-all classifiers.
    is_coded = is_binary(array) or (abs(to_dense(array)) == 1).all()
    return np.ravel(hot.argmax(axis=1)) if is_coded and (hot.sum(axis=1) == 1).all() else None


def same_classes(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two label vectors group the samples alike, whatever they call the classes."""
    codes = [np.unique(labels, return_inverse=True)[1] for labels in (first, second)]
    return len(set(zip(*codes, strict=True))) == codes[0].max() + 1 == codes[1].max() + 1


def as_mask(array: Any, n_samples: int, n_views: int) -> np.ndarray | None:
    """Return a 0/1 matrix with an entry per sample and view as booleans, a row for each view."""
    if sorted(array.shape) != sorted((n_samples, n_views)) or not is_binary(array):
        return None
    return to_dense(array if array.shape[0] == n_views else array.T).astype(bool)


def expand_triplets(arrays: Arrays, limit: SizeLimit, in_rows: bool | None) -> None:
    """Replace each list of (row, column, value) by the sparse matrix that it describes."""
    lists = {name: array for name, array in arrays.items() if _could_be_triplets(array)}
    extents = {n for name, array in arrays.items() if name not in lists for n in array.shape}
    n_labels = {len(array) for name, array in arrays.items() if could_be_labels(name, array)}
    # With a row for each sample, it is a view that happens to have three features.
    for name, triplets in (item for item in lists.items() if len(item[1]) not in extents):
        base = min(int(triplets[:, :2].min()), 1)
        shape = [int(last) + 1 - base for last in triplets[:, :2].max(axis=0)]
        # Empty samples at the end leave no trace in a list, but the labels count them.
        gaps = [min((n - size for n in n_labels if n > size), default=0) for size in shape]
        if extents.isdisjoint(shape) and (in_rows is not None or not 0 < gaps[1] < gaps[0]):
            shape[bool(in_rows)] += gaps[bool(in_rows)]
        limit.claim(name, shape, n_stored=len(triplets))
        places = tuple(triplets[:, :2].T.astype(np.int64) - base)
        arrays[name] = sp.csr_array((triplets[:, 2], places), shape=tuple(shape))


def _could_be_triplets(array: Any) -> bool:
    if sp.issparse(array) or array.shape[1:] != (3,) or is_text(array):
        return False
    is_index = is_whole(places := array[:, :2]) and places.min() >= 0
    return is_index and places.max(axis=0).min() < len(np.unique(places, axis=0)) == len(array)


def find_views(arrays: Arrays, n_samples: int, classes: np.ndarray | None) -> Arrays:
    """Return the file's cell of views or, if it has none, its loose matrices."""
    coded = {name: as_labels(array, n_samples) for name, array in arrays.items()}
    plain = [k for k, v in arrays.items() if v.ndim == 2 and coded[k] is None and not is_text(v)]
    plain = [k for k in plain if not (LABEL_NAME.search(k) and is_binary(arrays[k]))]
    # A cell or a numbered series is taken whole, so that an entry that does not fit is reported.
    stems = {_stem(name) for name in plain if 2 * max(arrays[name].shape) >= n_samples}
    groups: dict[str, Arrays] = defaultdict(dict)
    for name in in_order([k for k, v in arrays.items() if _stem(k) in stems and not is_text(v)]):
        array, own, cell = arrays[name], coded[name], cell_of(name) * ("{" in name)
        if own is not None and classes is not None:
            is_labels = same_classes(own, classes)
        else:
            is_one_hot = array.ndim == 2 and name not in plain
            is_labels = could_be_labels(name, array) or (is_one_hot and not cell)
        if not (is_labels or (not cell and has_copy(groups[""], array))):
            groups[cell][name] = array
    cells = [g for k, g in groups.items() if k and any(n_samples in v.shape for v in g.values())]
    views = max(cells, key=len, default=groups[""])
    for name in (k for cell in cells for k, array in cell.items() if not has_copy(views, array)):
        options = f"{cell_of(next(iter(views)))} or {cell_of(name)}"
        raise FileError(f"the views could be in {options}. Name one with views=.")
    if not views:
        raise FileError(f"no matrix looks like a view ({describe(arrays)}). Name one with views=.")
    size = n_samples, len(views) - 1  # of a mask among loose matrices
    return {k: v for k, v in views.items() if cells or as_mask(v, *size) is None}


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def in_order(names: list[str]) -> list[str]:
    """Put X2 before X10. Names that differ by more than a number keep the file's order."""
    is_series = len({re.sub(r"\d+", "", name) for name in names}) == 1
    return sorted(names, key=lambda name: list(map(int, re.findall(r"\d+", name * is_series))))


def stored_order(views: Arrays, arrays: Arrays) -> list[str]:
    """Return the views and the rest of their series, in the order that a mask or names follow."""
    series = [k for k, v in arrays.items() if _stem(k) in map(_stem, views) and v.ndim == 2]
    return in_order([name for name in arrays if name in views or name in series])


def find_names(arrays: Arrays, views: Arrays, stored: list[str]) -> tuple[list[str], list[Any]]:
    """Return the names of the views, and of each view's features if the file has them."""
    lists = {k: v.tolist() for k, v in arrays.items() if is_text(v) and not _OF_OTHERS.search(k)}
    by_cell: dict[str, list[str]] = defaultdict(list)
    for name in lists:  # an array of structs holds the names one by one
        by_cell[cell_of(name)] += lists[name]
    # The entries of a cell are named after their copies outside it, if all have one.
    loose = [name for name in arrays if name == cell_of(name) and name not in views]
    copies = [k for view in views.values() for k in loose if has_copy({k: arrays[k]}, view)]
    full = [re.sub("[{}]", "", k) for k in (copies if len(copies) == len(views) else views)]
    short = [name.rpartition(".")[2] for name in full]
    names = short if len(set(short)) == len(short) else full
    fitting = {k: v for k, v in by_cell.items() if len(v) == len(set(v) - {""}) == len(views) > 1}
    if (listed := _only(fitting, "view")) and {*map(str.lower, listed)} != {*map(str.lower, names)}:
        names = [listed[[k for k in stored if k in views].index(own)] for own in views]
    features = []
    for (variable, view), name in zip(views.items(), names, strict=True):
        (n_samples, width), place = view.shape, "".join(re.findall(r"\{\d+\}", variable)[:1])
        rivals = "|".join(re.escape(one) for one in names if one != name) or "(?!)"
        # Beside a square view, a list outside a cell may as well name the samples.
        own = [k for k in lists if (place in k if k != cell_of(k) else width != n_samples)]
        own = [k for k in own if not re.search(rf"(^|[._])(?i:{rivals})($|[._A-Z])", k)]
        fitting = {k: lists[k] for k in own if len(lists[k]) == width and lists[k] != listed}
        features.append(_only(fitting, place or name.lower()))
    return names, features


def _only(lists: dict[str, list[str]], hint: str) -> list[str] | None:
    """Return the only list, or the only one with `hint` in its name, and otherwise None."""
    found = [names for key, names in lists.items() if len(lists) == 1 or hint in key.lower()]
    return found[0] if len(found) == 1 else None


def join_presence_vectors(arrays: Arrays) -> None:
    """Replace a cell of different 0/1 vectors, one per view, by the mask that they make up."""
    for name in {cell_of(key) for key in arrays} - set(arrays):
        first, *_ = vectors = list((cell := lookup(arrays, name)).values())
        is_mask = all(one.shape == (first.size,) and is_binary(one) for one in vectors)
        if is_mask and (first != np.array(vectors)).any():
            arrays[name] = np.column_stack([arrays.pop(key) for key in cell])
