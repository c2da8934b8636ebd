"""Join views side by side, for tools that split their input by rows."""

from typing import Any

import numpy as np
import pandas as pd

from cdmafs._core.arrays import stack
from cdmafs._core.types import Indices, Matrix
from cdmafs._input.containers import is_collection, label_of, split
from cdmafs._input.matrices import feature_names, is_pandas, is_polars
from cdmafs._input.samples import match_samples, warn_of_doubtful_ids
from cdmafs._input.values import as_numbers, has_unstored_nan, inspect_values
from cdmafs._input.views import in_memory
from cdmafs._transform import joined_names


def join_views(X: Any) -> tuple[Any, dict[Any, int]]:
    """Join views into the one matrix, and the `views=`, that cross-validation needs.

    scikit-learn would split a list of views by view, not by sample.

    Parameters
    ----------
    X : list or dict of views
        As for `CDMAFS.fit`. Views with sample IDs are matched by them.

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
    warn_of_doubtful_ids(samples, parts.names)
    tables = dict(zip(parts.names, parts.tables, strict=True))
    values = [as_numbers(in_memory(t, label_of(n)), label_of(n)) for n, t in tables.items()]
    widths = {name: table.shape[1] for name, table in tables.items()}
    names = [joined_names(name, feature_names(table)) for name, table in tables.items()]
    named = zip(parts.tables, names, strict=True)
    if all(map(is_pandas, parts.tables)):
        ids = parts.tables[0].index.append([table.index for table in parts.tables[1:]]).unique()
        frames = [_reindex(table, ids).set_axis(new, axis=1) for table, new in named]
        return pd.concat(frames, axis=1), widths
    if all(map(is_polars, parts.tables)):
        first, *rest = (t.rename(dict(zip(t.columns, new, strict=True))) for t, new in named)
        return first.hstack([column for frame in rest for column in frame]), widths
    placed = [_place(*pair, samples.count) for pair in zip(values, samples.positions, strict=True)]
    return placed[0].copy() if len(placed) == 1 else stack(placed, axis=1), widths


def _place(values: Matrix, positions: Indices, n_samples: int) -> Matrix:
    """Give a view a row for each sample, which is NaN where the view lacks it."""
    if np.array_equal(positions, np.arange(n_samples)):
        return values
    rows = np.full(n_samples, len(positions))
    rows[positions] = np.arange(len(positions))
    return stack([values, np.full((1, values.shape[1]), np.nan, np.float32)], axis=0)[rows]


def _reindex(frame: Any, ids: Any) -> Any:
    if len(frame) < len(ids):
        if has_unstored_nan(frame) and not inspect_values(as_numbers(frame, ""), None)[1].any():
            frame = frame.fillna(0)  # or the absent samples would be read as zeros too
        # pandas would turn a boolean column that gains NaN into objects.
        frame = frame.astype({name: float for name, kind in frame.dtypes.items() if kind == "bool"})
    return frame.reindex(ids)
