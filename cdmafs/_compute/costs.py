"""What each way of holding a column costs, and so which way to choose.

The kernels need the dot product of each pair of samples. A *tile* is a rectangle of those pairs,
one run of samples against another, and BLAS gives the dense columns' share of it in one matrix
product. The sparse columns' share is found for one sample at a time, in one of two ways:

- *Scatter*: for each of its entries, add to the sums of just the samples that have that column.
- *Strip*: copy a few of the other samples into a dense array, zeros included, and multiply each of
  its entries with all of them at once.
"""

from typing import Any

import numpy as np

from cdmafs._core.types import Floats, Mask
from cdmafs._kernels.job import simd_form

# Nanoseconds of one core, for one pair of samples in a value and gradient. Empirical.
_SCATTER = 2.4  # for each column in which both samples have an entry
# These two are for float32 with AVX-512, and grow as fewer values fit in a vector.
_STRIP = 0.16  # for each entry of one sample
_BLAS = 0.065  # for each column
_SLOWDOWNS = {"avx512": 1.0, "avx2": 1.3, "baseline": 2.5}
# What strips add to each pair, through their short rows.
_STRIP_OVERHEAD = 3.0
# Beyond this many columns, a strip is larger than a core's cache, and costs twice as much.
_CACHED_STRIP_COLUMNS = 2500
# Fewer dense columns than this do not repay the tile that they need.
_LEAST_DENSE_COLUMNS = 16


def choose_dense_columns(shares: Floats, dtype: np.dtype[Any], *, allow_strips: bool) -> Mask:
    """Tell which columns go to BLAS, from each one's share of non-zero values."""
    scatter, strip, blas = _column_costs(shares, dtype)
    with_scatter, with_strips = (np.minimum(costs, blas).sum() for costs in (scatter, strip))
    by_strips = allow_strips and with_strips + _STRIP_OVERHEAD < with_scatter
    is_dense = (shares == 1) | (blas < (strip if by_strips else scatter))
    return is_dense if is_dense.sum() >= _LEAST_DENSE_COLUMNS else shares == 1


def prefers_strips(shares: Floats, dtype: np.dtype[Any]) -> bool:
    """Tell whether strips cost less than scattering, for sparse columns this full."""
    scatter, strip, _ = _column_costs(shares, dtype)
    return bool(strip.sum() + _STRIP_OVERHEAD < scatter.sum())


def _column_costs(shares: Floats, dtype: np.dtype[Any]) -> tuple[Floats, Floats, float]:
    slowdown = _SLOWDOWNS[simd_form()] * dtype.itemsize / 4
    strip = _STRIP * (1 if len(shares) <= _CACHED_STRIP_COLUMNS else 2)
    return _SCATTER * shares**2, strip * slowdown * shares, _BLAS * slowdown
