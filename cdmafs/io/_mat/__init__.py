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
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from cdmafs.io._dataset import Dataset, describe
from cdmafs.io._guards import AmbiguousLabelsError, FileError, SizeLimit, reading
from cdmafs.io._mat import roles
from cdmafs.io._mat.formats import read_arrays
from cdmafs.io._mat.names import find_feature_names, find_view_names
from cdmafs.io._mat.roles import Arrays
from cdmafs.io._mat.views import find_views, stored_order, with_rest_of_series

_ASK_ORIENTATION = (
    "Pass features_in_rows=True if the samples are the columns, or else features_in_rows=False."
)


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
    path = Path(path)
    with reading(path, "a MATLAB file"):
        limit = SizeLimit(path)
        arrays = read_arrays(path, limit, are_views_named=views is not None)
        arrays = roles.join_presence_vectors(roles.expand_triplets(arrays, limit, features_in_rows))
        reserved = [key for name in (labels, mask) if name for key in roles.lookup(arrays, name)]
        free = {key: array for key, array in arrays.items() if key not in reserved}
        if views is None:
            pool = {key: array for key, array in free.items() if roles.is_matrix(array)}
        else:
            pool = _named_views(arrays, [views] if isinstance(views, str) else views)
        if not pool:
            raise FileError(f"no matrix can be a view. It has: {describe(arrays) or 'no arrays'}.")

        n_samples = _count_samples(pool, arrays, labels, features_in_rows)
        SizeLimit(path).claim_samples(n_samples)
        others = {k: v for k, v in arrays.items() if views is None or k not in pool}
        classes = _find_labels(others, n_samples, labels, pool)
        if views is None:
            pool = find_views(pool, arrays, n_samples)
            pool = with_rest_of_series(pool, free, n_samples, classes)
        stored = stored_order(pool, free)
        chosen = _samples_in_rows(pool, n_samples, features_in_rows)
        chosen = _apply_mask(chosen, stored, others, mask, strict=views is None)

        view_names = find_view_names(arrays, pool, stored)
        feature_names = find_feature_names(arrays, chosen, view_names)
    return Dataset(list(chosen.values()), classes, view_names, feature_names)


def _named_views(arrays: Arrays, names: Sequence[str]) -> Arrays:
    views: Arrays = {}
    for name in names:
        found = roles.lookup(arrays, name)
        # A struct may keep its labels and names beside its views.
        views |= {k: v for k, v in found.items() if roles.is_matrix(v)} or found
    return views


def _count_samples(
    pool: Arrays, arrays: Arrays, labels: str | Literal[False] | None, features_in_rows: bool | None
) -> int:
    """Return the number of samples: the labels' length, or the size that most matrices share."""
    axes = (
        slice(None) if features_in_rows is None else slice(features_in_rows, features_in_rows + 1)
    )
    n_matrices = Counter(
        n for array in pool.values() for n in set(array.shape[axes] or array.shape)
    )
    if labels:
        named = likely = {max(array.shape) for array in roles.lookup(arrays, labels).values()}
    else:
        vectors = {k: len(v) for k, v in arrays.items() if roles.could_be_labels(k, v)}
        named = {length for name, length in vectors.items() if roles.has_label_name(name)}
        likely = set(vectors.values())
    evidence = {n: (n in named, count, n in likely) for n, count in n_matrices.items()}
    best = [n for n in evidence if evidence[n] == max(evidence.values())]
    if len(best) == 1:
        return best[0]
    if all(set(array.shape) == set(best) for array in pool.values()) and features_in_rows is None:
        raise FileError(
            f"nothing tells whether there are {best[0]} or {best[1]} samples ({describe(pool)}). "
            + _ASK_ORIENTATION
        )
    raise FileError(
        f"the matrices do not agree on the number of samples ({describe(pool)}). "
        "Name those to read with views=."
    )


def _find_labels(
    arrays: Arrays, n_samples: int, name: str | Literal[False] | None, pool: Arrays
) -> np.ndarray | None:
    if name is False:
        return None
    if name:
        candidates = roles.lookup(arrays, name)
    else:
        view_cells = {roles.cell_of(key) for key in pool if key != roles.cell_of(key)}
        candidates = {
            key: array
            for key, array in arrays.items()
            if roles.could_be_labels(key, array)
            or (array.ndim == 2 and roles.cell_of(key) not in view_cells)
        }
    # A vector comes before its one-hot copy, since it has the classes' own names.
    decoded = {
        key: classes
        for key in sorted(candidates, key=lambda key: candidates[key].ndim)
        if (classes := roles.as_labels(candidates[key], n_samples)) is not None
    }
    if name and not decoded:
        raise FileError(f"{describe(candidates)} does not give a class to {n_samples} samples.")
    decoded = {key: value for key, value in decoded.items() if roles.has_label_name(key)} or decoded
    if not decoded:
        return None
    first, *others = decoded.values()
    if not all(roles.same_classes(first, other) for other in others):
        raise AmbiguousLabelsError(
            f"{', '.join(decoded)} could each be the labels, and they differ. "
            "Name one with labels=, or pass labels=False."
        )
    return first


def _samples_in_rows(views: Arrays, n_samples: int, features_in_rows: bool | None) -> Arrays:
    sides = {v.shape[0] != n_samples for v in views.values() if len(set(v.shape)) == 2}
    oriented = {}
    for name, view in views.items():
        if view.ndim > 2 or view.dtype.kind not in "biuf":
            raise FileError(f"{name} is not a matrix of real numbers. Name the views with views=.")
        if view.ndim == 1:
            view, transpose = view[:, None], False
        elif features_in_rows is not None:
            transpose = features_in_rows
        elif view.shape != (n_samples, n_samples):
            transpose = view.shape[0] != n_samples
        elif len(sides) == 1 or roles.is_equal(view, view.T):
            # A square view is taken to have the same orientation as the others.
            transpose = sides == {True}
        else:
            raise FileError(f"{name} is square, so it can be read both ways. {_ASK_ORIENTATION}")
        view = view.T if transpose else view
        if view.shape[0] != n_samples:
            raise FileError(
                f"{name} does not have the {n_samples} samples of the rest ({describe(views)}). "
                "Name the views to read with views=."
            )
        oriented[name] = sp.csr_array(view) if sp.issparse(view) else view
    return oriented


def _mask_rows(array: Any, views: Arrays, stored: list[str], n_samples: int) -> np.ndarray | None:
    """Return each view's row of a mask, which covers all the stored views or just these."""
    for order in (stored, [key for key in stored if key in views]):
        if (present := roles.as_mask(array, n_samples, len(order))) is not None:
            return present[[order.index(key) for key in views]]
    return None


def _apply_mask(
    views: Arrays, stored: list[str], arrays: Arrays, name: str | None, strict: bool
) -> Arrays:
    """Set the samples that a mask marks as missing to NaN.

    A mask that the caller has not named is used only if those rows hold no values.
    """
    n_samples = next(iter(views.values())).shape[0]
    for key, array in (roles.lookup(arrays, name) if name else arrays).items():
        present = None if key in views else _mask_rows(array, views, stored, n_samples)
        if present is None:
            continue
        if not name:
            filled = np.array([roles.holds_values(view) for view in views.values()])
            if present.any() and not filled[present].any():
                present = ~present
            elif filled[~present].any():
                if strict and not roles.is_label_matrix(key, array, n_samples):
                    raise FileError(
                        f"{key} has the form of a mask of missing samples, but the views have "
                        f"values where it is 0. Apply it with mask={key!r}, or name the views "
                        "with views=."
                    )
                continue
        return {k: roles.blank_rows(views[k], ~row) for k, row in zip(views, present, strict=True)}
    if name:
        raise FileError(f"{name} is not a 0/1 matrix of {n_samples} samples by {len(views)} views.")
    return views
