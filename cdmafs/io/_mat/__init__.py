"""Read a MATLAB file: count the samples, then find the labels, the views and any mask.

- Views are a cell, a struct's fields or one variable each: dense, sparse, or lists of (row, column,
  value). One that is stored twice is read once. Beside a cell of views, other matrices are none.
- Labels are whole numbers, strings, a one-hot matrix, or one copy for each view. Among several, a
  name such as Y, gt or label wins.
- Missing samples are rows of NaN, or a 0/1 mask that agrees with the views' empty rows.
- MATLAB objects (table, string, categorical) are skipped.
"""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cdmafs.io._mat import roles
from cdmafs.io._mat.formats import read_arrays
from cdmafs.io._mat.roles import LABEL_NAME, Arrays, could_be_labels, lookup
from cdmafs.io._reading import FileError, SizeLimit, describe, reading

_ASK = "Pass features_in_rows=True if the samples are the columns, or else features_in_rows=False."


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Several views of the same samples, as read from a file.

    Attributes
    ----------
    views : list of {ndarray, csr_array} of shape (n_samples, n_features)
        The values in their stored dtype. A sample that a view lacks is a row of NaN, for which
        an integer view becomes floating point.
    labels : ndarray of shape (n_samples,) or None
        The class of each sample.
    view_names : list of str
        One distinct name per view.
    feature_names : list of {list of str, None}
        One entry per view: the names of its columns, if the file has them.

    Examples
    --------
    >>> import numpy as np
    >>> from cdmafs.io import Dataset
    >>> Dataset([np.zeros((4, 2))], None, ["image"], [["red", "green"]])
    Dataset(image: 4 x 2; no labels)
    """

    views: list[Any]
    labels: np.ndarray | None
    view_names: list[str]
    feature_names: list[list[str] | None]

    def __repr__(self) -> str:
        shapes = describe(dict(zip(self.view_names, self.views, strict=True)))
        classes = "no labels" if self.labels is None else f"{len(np.unique(self.labels))} classes"
        return f"Dataset({shapes}; {classes})"


def load_mat(
    path: str | os.PathLike[str],
    *,
    views: str | Sequence[str] | None = None,
    labels: str | Literal[False] | None = None,
    mask: str | None = None,
    features_in_rows: bool | None = None,
) -> Dataset:
    """Read a multi-view data set from a MATLAB file.

    The layout is worked out from the shapes and contents of the arrays. The keywords are for
    files that can be read in more than one way, and the error for such a file says which to pass.

    Parameters
    ----------
    path : str or path-like
        A .mat file of any version. Version 7.3 needs the ``hdf5`` extra.
    views : str or list of str, optional
        The variables that hold the views, as MATLAB writes them: ``"X"`` for a matrix or for a
        whole cell or struct, ``"X{2}"`` or ``"data.text"`` for a part of one.
    labels : str or False, optional
        The variable that holds the classes, as a vector or a one-hot matrix. False reads none.
    mask : str, optional
        The variable with an entry per sample and view, 0 where the view lacks the sample.
    features_in_rows : bool, optional
        Whether the views are stored with one column per sample.

    Returns
    -------
    Dataset
        The views, with samples in rows, and the labels and names that the file has.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous, or holds no views.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from scipy.io import savemat
    >>> from cdmafs.io import load_mat
    >>> variables = {"text": np.ones((30, 4)), "image": np.ones((8, 4)), "gt": [1, 1, 2, 2]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     savemat(f"{folder}/news.mat", variables)
    ...     load_mat(f"{folder}/news.mat")
    Dataset(text: 4 x 30, image: 4 x 8; 2 classes)
    """
    with reading(path := Path(path), "a MATLAB file"):
        arrays = read_arrays(path, limit := SizeLimit(path))
        roles.expand_triplets(arrays, limit, features_in_rows)
        roles.join_presence_vectors(arrays)
        reserved = [key for name in (labels, mask) if name for key in lookup(arrays, name)]
        free = {key: array for key, array in arrays.items() if key not in reserved}
        pool: Arrays = {}
        for name in [views] if isinstance(views, str) else views or [""]:
            # A struct may keep its labels and names beside its views.
            found = lookup(arrays, name) if name else free
            matrices = {k: v for k, v in found.items() if v.ndim == 2 and not roles.is_text(v)}
            pool |= matrices or (found if name else {})
        if not pool:
            raise FileError(f"no matrix can be a view. It has: {describe(arrays) or 'no arrays'}.")

        limit.check_samples(n_samples := _count_samples(pool, arrays, labels, features_in_rows))
        others = {k: v for k, v in arrays.items() if not views or k not in pool}
        classes = None if labels is False else _find_labels(others, n_samples, labels, pool)
        pool = pool if views else roles.find_views(free, n_samples, classes)
        stored = roles.stored_order(pool, arrays)
        chosen = _samples_in_rows(pool, n_samples, features_in_rows)
        chosen = _apply_mask(chosen, stored, others, mask, is_strict=not views)
        return Dataset(list(chosen.values()), classes, *roles.find_names(arrays, chosen, stored))


def _count_samples(pool: Arrays, arrays: Arrays, labels: Any, in_rows: bool | None) -> int:
    """Return the number of samples: the labels' length, or the size that most matrices share."""
    axes = slice(None) if in_rows is None else slice(in_rows, in_rows + 1)
    n_matrices = Counter(n for one in pool.values() for n in set(one.shape[axes] or one.shape))
    vectors = {k: v for k, v in arrays.items() if could_be_labels(k, v)}
    likely = {k: max(v.shape) for k, v in (lookup(arrays, labels) if labels else vectors).items()}
    named = {length for name, length in likely.items() if labels or LABEL_NAME.search(name)}
    evidence = {n: (n in named, count, n in likely.values()) for n, count in n_matrices.items()}
    best, *rivals = [n for n in evidence if evidence[n] == max(evidence.values())]
    if rivals:
        is_turned = in_rows is None and all(set(v.shape) == {best, *rivals} for v in pool.values())
        cure = _ASK if is_turned else "Name the views to read with views=."
        raise FileError(f"there may be {best} or {rivals[0]} samples ({describe(pool)}). {cure}")
    return best


def _find_labels(arrays: Arrays, n_samples: int, name: str | None, pool: Arrays) -> Any:
    view_cells = {roles.cell_of(key) for key in pool} - set(pool)
    vectors = [key for key, array in arrays.items() if could_be_labels(key, array)]
    coded = [k for k, v in arrays.items() if v.ndim == 2 and roles.cell_of(k) not in view_cells]
    # A vector comes before its one-hot copy, since it has the classes' own names.
    keys = lookup(arrays, name) if name else vectors + coded
    found = {k: own for k in keys if (own := roles.as_labels(arrays[k], n_samples)) is not None}
    if name and not found:
        raise FileError(f"{name} does not give a class to {n_samples} samples.")
    found = {key: own for key, own in found.items() if LABEL_NAME.search(key)} or found
    first: Any = next(iter(found.values()), None)
    if not all(roles.same_classes(first, other) for other in found.values()):
        names = ", ".join(found)
        raise FileError(f"{names} could each be the labels. Pass one, or False, as labels=.")
    return first


def _samples_in_rows(views: Arrays, n_samples: int, in_rows: bool | None) -> Arrays:
    # A square view is taken to have the same orientation as the others.
    sides = {v.shape[0] != n_samples for v in views.values() if len(set(v.shape)) == 2}
    oriented = {}
    for name, view in views.items():
        if view.ndim > 2 or view.dtype.kind not in "biuf":
            raise FileError(f"{name} is not a matrix of real numbers. Name the views with views=.")
        is_square = view.shape == (n_samples, n_samples)
        if is_square and in_rows is None and len(sides) != 1 and (view != view.T).sum():
            raise FileError(f"{name} is square, so it can be read both ways. {_ASK}")
        by_shape = sides == {True} if is_square else view.shape[0] != n_samples
        is_turned = by_shape if in_rows is None else in_rows
        view = view[:, None] if view.ndim == 1 else view.T if is_turned else view
        if view.shape[0] != n_samples:
            fault = f"{name} does not have the {n_samples} samples of the rest ({describe(views)})"
            raise FileError(f"{fault}. Name the views to read with views=.")
        oriented[name] = sp.csr_array(view) if sp.issparse(view) else view
    return oriented


def _apply_mask(
    views: Arrays, stored: list[str], arrays: Arrays, name: str | None, *, is_strict: bool
) -> Arrays:
    """Set the samples that a mask marks to NaN. Unless named, it must mark no data."""
    n_samples = next(iter(views.values())).shape[0]
    for key, array in (lookup(arrays, name) if name else arrays).items():
        # A mask covers all the stored views, or just these.
        order = stored if len(stored) in array.shape else [k for k in stored if k in views]
        if key in views or (rows := roles.as_mask(array, n_samples, len(order))) is None:
            continue
        present = rows[[order.index(k) for k in views]]
        filled = np.array([(v > 0).sum(axis=1) + (v < 0).sum(axis=1) > 0 for v in views.values()])
        if not name and present.any() and not filled[present].any():
            present = ~present
        if name or not filled[~present].any():
            return {k: _blanked(views[k], row) for k, row in zip(views, present, strict=True)}
        if is_strict and not LABEL_NAME.search(key) and roles.as_labels(array, n_samples) is None:
            fault = f"{key} looks like a mask of missing samples, but the views have values there"
            raise FileError(f"{fault}. Apply it with mask={key!r}, or name the views with views=.")
    if name:
        raise FileError(f"{name} is not a 0/1 matrix of {n_samples} samples by {len(views)} views.")
    return views


def _blanked(view: Any, is_present: np.ndarray) -> Any:
    blanks = np.where(is_present, 0, np.nan).astype(np.result_type(view.dtype, np.float32))[:, None]
    if sp.issparse(view):
        blanks = sp.csr_array(blanks) @ sp.csr_array(np.ones((1, view.shape[1]), blanks.dtype))
    return view if is_present.all() else view + blanks
