"""The containers that views come in: a list, a dict, MuData, or one matrix to divide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from cdmafs._core.types import Indices, Mask
from cdmafs._input import matrices
from cdmafs._input.matrices import LabelledMatrix
from cdmafs._input.stored import take_lazily

_MOST_VIEWS = 100  # each view is compared with every other

is_mudata = matrices.instance_test("mudata.MuData")


@dataclass(frozen=True)
class Parts:
    """The views as the caller gave them, still in their own types."""

    names: list[Any]
    tables: list[Any]
    columns: list[Indices]  # where each view's features sit among the joined columns
    n_columns: int
    whole: Any = None  # the one matrix that the tables were cut from, if so


def label_of(name: Any) -> str:
    """Name a view at the start of an error message."""
    return f"View {name!r}"


def is_collection(X: Any) -> bool:
    """Tell a list or dict of views from one matrix, which may be a list of rows."""
    if sparse.issparse(X):  # the DOK format is a dict
        return False
    if isinstance(X, list | tuple):
        return not X or any(_is_table(item) for item in X[:2])
    return isinstance(X, Mapping) or is_mudata(X)


def members(X: Any) -> Any:
    """Return the views of a collection, as a list or a mapping."""
    if not is_mudata(X):
        return X
    if X.axis == 1:
        raise ValueError("The modalities must share observations, but have axis=1.")
    if nested := [name for name, part in X.mod.items() if is_mudata(part)]:
        raise ValueError(f"Modality {nested[0]!r} is itself MuData. Pass its modalities instead.")
    return dict(X.mod)


def split(X: Any, views: Any = None) -> Parts:
    """Take the views out of their container."""
    if not is_collection(X):
        whole = matrices.as_table(X, "X")
        names, columns = _divide(whole, views)
        tables = [take_columns(whole, part, copy=False) for part in columns]
        return Parts(names, tables, columns, whole.shape[1], whole)
    if views is not None:
        raise ValueError(
            "views= divides one matrix, but X is already a collection of views. Set views=None."
        )
    named = _by_name(members(X))
    tables = [matrices.as_table(data, label_of(name)) for name, data in named.items()]
    widths = [table.shape[1] for table in tables]
    return Parts(list(named), tables, _consecutive(widths), sum(widths))


def take_columns(table: Any, columns: Indices, *, copy: bool = True) -> Any:
    """Return some columns of a table, with its type, values and sparsity."""
    key: Any = columns
    if not copy and (np.diff(columns) == 1).all():
        if len(columns) == table.shape[1]:
            return table
        key = slice(int(columns[0]), int(columns[-1]) + 1)
    if isinstance(table, LabelledMatrix):
        names = table.feature_names and [table.feature_names[column] for column in columns]
        values = take_columns(table.values, columns, copy=copy)
        second = None if table.second_names is None else table.second_names[columns]
        return LabelledMatrix(values, names, table.sample_ids, second_names=second)
    if matrices.is_lazy(table):
        return take_lazily(table, columns)
    if matrices.is_pandas(table):
        return table.iloc[:, key]
    if matrices.is_polars(table):
        # Indexing the frame would use polars' pool of threads, which does not survive a fork.
        return type(table)([table.to_series(column) for column in columns.tolist()])
    if sparse.issparse(table) and table.format not in ("csr", "csc"):
        return table.tocsr()[:, key].asformat(table.format)
    return table[:, key]


def _by_name(views: Any) -> dict[Any, Any]:
    if not len(views):
        raise ValueError("X holds no views. Pass at least one.")
    if len(views) > _MOST_VIEWS:
        raise ValueError(
            f"There are {len(views):,} views, but the limit is {_MOST_VIEWS}. A view is one kind "
            "of feature, measured on all samples. Stack tables that hold different samples."
        )
    return dict(views) if isinstance(views, Mapping) else dict(enumerate(views))


def _is_table(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple | np.ndarray)
    return len(getattr(item, "shape", ())) >= 2


def _consecutive(widths: list[int]) -> list[Indices]:
    return list(np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1]))


def _divide(whole: Any, views: Any) -> tuple[list[Any], list[Indices]]:
    """Read `views=` as the views' names and their columns of `whole`."""
    n_columns = whole.shape[1]
    if views is None:
        return [0], [np.arange(n_columns)]
    if not isinstance(views, Mapping | list | tuple | np.ndarray):
        raise ValueError(
            f"views must be a list or dict that gives each view's width or columns, not {views!r}."
        )
    specs = _by_name(views)
    if all(isinstance(spec, Integral) for spec in specs.values()):
        widths = [int(width) for width in specs.values()]
        if min(widths) < 1 or sum(widths) != n_columns:
            raise ValueError(
                f"views gives the widths {widths}, but X has {n_columns} feature(s). "
                "The widths must be positive and add up to that."
            )
        return list(specs), _consecutive(widths)
    columns = [_find_columns(whole, spec, label_of(name)) for name, spec in specs.items()]
    used, counts = np.unique(np.concatenate(columns), return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"views lists column {used[counts.argmax()]} of X more than once. "
            "Give each column to one view."
        )
    return list(specs), columns


def _find_columns(whole: Any, spec: Any, label: str) -> Indices:
    positions = range(whole.shape[1])
    if isinstance(spec, slice) and positions[spec]:
        return np.array(positions[spec])
    if isinstance(spec, str) or not hasattr(spec, "__len__") or len(spec) == 0:
        raise ValueError(
            f"{label} is given as {spec!r} in views. Give every view as a width, or every view "
            "as a non-empty list of column names or positions."
        )
    # A whole number is always a position, even in a frame whose columns are numbered otherwise.
    names = matrices.column_names(whole) or ()
    lookup = {name: at for at, name in enumerate(names) if not isinstance(name, Integral)}
    lookup.update(zip(positions, positions, strict=True))
    for key in spec:
        if isinstance(key, bool | np.bool_) or key not in lookup:
            raise ValueError(
                f"{label} lists the column {key!r}, which X does not have. "
                "Use positions, or the column names of a data frame."
            )
    return np.array([lookup[key] for key in spec])


def without_excluded(parts: Parts, allowed: Sequence[Mask]) -> Parts:
    """Drop columns before any value is read, so that they can have no effect at all."""
    pairs = zip(parts.tables, allowed, strict=True)
    return replace(parts, tables=[take_columns(t, np.flatnonzero(m), copy=False) for t, m in pairs])
