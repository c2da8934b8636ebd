"""The small records that travel between the stages."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cdmafs._core.types import Floats, Indices, Matrix


@dataclass(frozen=True)
class View:
    """One view, without the samples that it lacks."""

    name: Any
    values: Matrix  # finite and of any real dtype; may be the caller's memory, so never written
    rows: Indices  # the sample that each row of `values` describes, ascending


@dataclass(frozen=True)
class Study:
    """Views of the samples 0 to `n_samples` - 1."""

    views: list[View]
    n_samples: int
    order: Indices  # sample i is the caller's sample order[i]
    sample_ids: np.ndarray | None  # in the caller's order


@dataclass(frozen=True)
class GraphSettings:
    """From the views to the fused graph."""

    n_neighbors: int
    n_fused_neighbors: int
    adds_close_links: bool
    weighting: str
    alpha: float
    n_steps: int
    view_weights: Floats | None  # None finds them from the data


@dataclass(frozen=True)
class SolveSettings:
    """From one view and the fused graph to d features."""

    objective: str
    solver: str
    sigma2: float | None  # None finds it from the data
    penalty: float | None  # None searches for it
    max_iter: int
    tol: float
