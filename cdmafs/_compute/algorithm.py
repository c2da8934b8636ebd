"""What the stages ask of the exact and of the approximate algorithm."""

from typing import Any, Protocol

import numpy as np

from cdmafs._compute.workers import Workers
from cdmafs._core.types import Floats, Indices, Matrix, Sparse


class Algorithm(Protocol):
    """The steps whose exact form takes time quadratic in the samples."""

    name: str
    workers: Workers
    seed: int

    def precision(self, values: Matrix) -> np.dtype[Any]:
        """Return the floating type to work in."""

    def search(self, X: Matrix, k: int, workers: Workers) -> tuple[Indices, Floats]:
        """Find each row's k nearest, and their squared distances."""

    def fused_neighbors(self, diffusion: Any, k: int) -> Indices:
        """List, for each sample, the k that P* ties it to most strongly."""

    def link_points(self, points: Floats, k: int) -> Sparse:
        """Link each row to the k with the largest dot products."""

    def arrange(self, samples: Indices) -> tuple[Indices | None, Indices | None]:
        """Return a new order for these samples, and the bounds of the blocks that it forms."""

    def sample(self, n_rows: int) -> tuple[Indices, Indices | None]:
        """Return the rows on which a working set is solved, and the bounds of their blocks."""
