"""The small records that travel between the stages."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdmafs._core.types import Floats, Indices, Mask, Matrix


@dataclass(frozen=True)
class View:
    """One view, without the samples that it lacks and the features that are excluded."""

    name: Any
    values: Matrix  # finite and of any real dtype; may be the caller's memory, so never written
    rows: Indices  # the sample that each row of `values` describes, ascending
    batches: Indices | None = None  # each row's batch, numbered from 0 without gaps
    included: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # columns to select


@dataclass(frozen=True)
class Study:
    """Views of the samples 0 to `n_samples` - 1."""

    views: list[View]
    n_samples: int
    order: Indices  # sample i is the caller's sample order[i]
    sample_ids: np.ndarray | None  # in the caller's order
    batches: Indices | None = None  # likewise


@dataclass(frozen=True)
class GraphSettings:
    """From the views to the fused graph."""

    n_neighbors: int
    n_fused_neighbors: int | None  # None finds it from the data, and diffuses in a subspace
    widens_search: bool  # whether a view that falls into small parts may take more neighbours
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
    bars_noise: bool = False  # whether the penalty solver passes over columns that miss the graph


@dataclass(frozen=True)
class Depth:
    """How a view's columns, as given, relate to its samples' totals."""

    weights: Floats  # under these, a row's absolute values add up to its depth, of mean 1
    slopes: Floats  # each column's regression on depth, as a share of its mean; 1 on average


@dataclass(frozen=True)
class Scaled:
    """A view's values after scaling."""

    values: Matrix
    varies: Mask  # the columns that were not constant before
    # Only the "auto" scaling sets the rest.
    emphasis: Floats | None = None  # further column weights for the principal components
    depth_removal: float = 0.0  # how much of the mean row's direction to remove, from 0 to 1
    variance_credit: float = 0.0  # what a column's variance adds to its relevance
    depth: Depth | None = None  # if the values are amounts
    sampled: Matrix | None = None  # of a lazy view, the scaled rows that features are chosen on
    sampled_rows: Indices | None = None  # their numbers, unless they are all rows in order

    @property
    def is_adaptive(self) -> bool:
        """Tell whether the "auto" scaling made these values."""
        return self.emphasis is not None


@dataclass(frozen=True)
class Structure:
    """What a view holds beyond noise."""

    coordinates: Floats  # each row's place in the leading components, at unit length
    strength: float  # the share of the top eigenvalue that is beyond chance; 0 if none is
    originals: Indices  # for each column, the first one that it is a near copy of, or itself
    rank: int = 0  # how many of the components stand above the noise


@dataclass(frozen=True)
class Selection:
    """One view's result. Its arrays have an entry for each feature."""

    scores: Floats
    weights: Floats
    alignment: float
    sigma2: float
    penalty: float | None
    history: Floats
    converged: bool
    count: int = 0  # of the features to keep, which are those with the highest scores
    path: Floats | None = None  # if the count came from the data, the alignment at each count
