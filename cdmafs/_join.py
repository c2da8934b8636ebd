"""Join views side by side, for tools that split their input by rows."""

from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._base import feature_names, joined_names
from cdmafs._core.extras import import_extra
from cdmafs._input.containers import is_collection, label_of, split
from cdmafs._input.matrices import as_numbers, is_polars
from cdmafs._input.samples import match_samples


def join_views(X: Any) -> tuple[Any, dict[Any, int]]:
    """Join views into the one matrix, and the `views=`, that cross-validation needs.

    scikit-learn would split a list of views by view, not by sample.

    Parameters
    ----------
    X : list or dict of views
        As for `CDMAFS.fit`. pandas views are matched by index.

    Returns
    -------
    joined : data frame, sparse array or ndarray of shape (n_samples, n_features)
        A data frame with columns ``<view>__<feature>`` if all views are pandas frames, or all
        polars frames; else sparse if any view is. A sample is NaN in a view that lacks it. The rows
        are the first view's, and then the samples that it lacks.
    views : dict
        Each view's width, by its name.

    Examples
    --------
    >>> import numpy as np
    >>> from cdmafs import join_views
    >>> joined, views = join_views({"rna": np.ones((4, 3)), "protein": np.ones((4, 2))})
    >>> joined.shape, views
    ((4, 5), {'rna': 3, 'protein': 2})
    """
    if not is_collection(X):
        raise ValueError("join_views takes a list or dict of views, but X is already one matrix.")
    parts = split(X)
    samples = match_samples(parts)
    tables = dict(zip(parts.names, parts.tables, strict=True))
    values = [as_numbers(table, label_of(name)) for name, table in tables.items()]
    widths = {name: table.shape[1] for name, table in tables.items()}
    names = [joined_names(name, feature_names(table)) for name, table in tables.items()]
    named = zip(parts.tables, names, strict=True)
    if samples.is_by_id:
        ids = parts.tables[0].index.append([table.index for table in parts.tables[1:]]).unique()
        frames = [_reindex(table, ids).set_axis(new, axis=1) for table, new in named]
        return import_extra("pandas", "join_views").concat(frames, axis=1), widths
    if all(map(is_polars, parts.tables)):
        first, *rest = (t.rename(dict(zip(t.columns, new, strict=True))) for t, new in named)
        return first.hstack([column for frame in rest for column in frame]), widths
    if any(map(sparse.issparse, values)):
        return sparse.hstack([sparse.csr_array(matrix) for matrix in values], format="csr"), widths
    return np.hstack(values), widths


def _reindex(frame: Any, ids: Any) -> Any:
    if len(frame) < len(ids):
        # pandas would turn a boolean column that gains NaN into objects.
        frame = frame.astype({name: float for name, kind in frame.dtypes.items() if kind == "bool"})
    return frame.reindex(ids)
