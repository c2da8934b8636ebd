"""The first pass over a lazy view: describe its columns, and fetch some of its rows."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cdmafs._compute.lazy import LazyMatrix, Visited
from cdmafs._core.arrays import stack, to_dense, varying_columns
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._prepare.profile import profile_sums


@dataclass(frozen=True)
class _Variation:
    """Which columns vary among some rows, and one of those rows."""

    varies: Mask
    row: Floats

    def __add__(self, other: "_Variation") -> "_Variation":
        return _Variation(self.varies | other.varies | (self.row != other.row), self.row)


def survey(values: LazyMatrix, rows: Indices | None) -> tuple[Floats, Mask, Matrix]:
    """Return the profile's sums, the columns that vary, and these rows in this order."""
    n = values.shape[0]
    rows = np.arange(n) if rows is None else rows
    places = np.full(n, -1)
    places[rows] = np.arange(len(rows))
    (sums, variation, parts, found), _ = values.visit("profile", partial(_survey, n), [places])
    return sums, variation.varies, stack(parts, axis=0)[np.argsort(np.concatenate(found))]


def _survey(n_rows: int, block: Matrix, places: Indices, n_threads: int) -> Visited:
    variation = _Variation(varying_columns(block), to_dense(block[[0]])[0])
    wanted = np.flatnonzero(places >= 0)
    sums = profile_sums(block, n_rows, n_threads)
    return (sums, variation, [block[wanted]], [places[wanted]]), None
