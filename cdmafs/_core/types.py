"""Names for the array types that pass between modules."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Budget: TypeAlias = int | None  # the features that a view keeps; None leaves it to the data

# SciPy ships no annotations, so these two only inform the reader.
Sparse: TypeAlias = Any  # a csr_array with sorted indices, and no repeated or zero entries
Matrix: TypeAlias = Any  # a two-dimensional ndarray or a Sparse; some stages also take a LazyMatrix
