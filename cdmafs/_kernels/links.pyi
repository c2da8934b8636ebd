from typing import Any

import numpy as np

from cdmafs._core.types import Floats, Indices, Matrix, Sparse

def take_steps(
    graph: Sparse, cumulative: Floats, samples: Indices, quantiles: np.ndarray
) -> Indices: ...
def compare_rows(
    matrix: Matrix, ends: Any, n_threads: int, as_distances: bool = False
) -> Floats: ...
