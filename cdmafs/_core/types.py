"""Names for the array types that pass between modules."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Auto: TypeAlias = Literal["auto"]  # a setting that is left to the data
Budget: TypeAlias = int | Auto  # the features that a view keeps
Budgets: TypeAlias = Sequence[Sequence[Budget]]  # a row for each selection to make
Sigma2: TypeAlias = float | Auto  # a kernel's bandwidth

# SciPy ships no annotations, so these two only inform the reader.
Sparse: TypeAlias = Any  # a csr_array with sorted indices, and no repeated or zero entries
Matrix: TypeAlias = Any  # a two-dimensional ndarray or a Sparse; some stages also take a LazyMatrix
