"""The small records that travel between the stages."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from cdmafs._core.groups import batches_among, center_within
from cdmafs._core.types import Floats, Indices, Mask, Matrix


@dataclass(frozen=True)
class View:
    """One view, without the samples that it lacks and the features that are excluded."""

    name: Any
    values: Matrix  # of any real dtype; may be the caller's memory, so never written
    rows: Indices  # the sample that each row of `values` describes, ascending
    batches: Indices | None = None  # each row's batch, numbered from 0 without gaps
    included: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # columns to select
    impute: str | None = None  # how to fill NaN, if there is any
    pilot: "View | None" = None  # if `values` is lazy: some of its rows, in memory
    covariates: Floats | None = None  # each row's continuous scores, which are regressed out

    def among(self, rows: Indices) -> Self:
        """Return what is known of these rows. The values and the pilot stay as they are."""
        scores = None if self.covariates is None else self.covariates[rows]
        return replace(
            self, rows=self.rows[rows], batches=batches_among(self.batches, rows), covariates=scores
        )


@dataclass(frozen=True)
class Study:
    """Views of the samples 0 to `n_samples` - 1."""

    views: list[View]
    n_samples: int
    order: Indices  # sample i is the caller's sample order[i]
    sample_ids: np.ndarray | None  # in the caller's order
    batches: Indices | None = None  # likewise
    covariates: Floats | None = None  # likewise


@dataclass(frozen=True)
class Structure:
    """What a view's principal components hold beyond noise."""

    coordinates: Floats  # each row's place in the leading components, at unit length
    strength: float  # the share of the top eigenvalue that is beyond chance; 0 if none is
    rank: int  # how many of the components stand above the noise
    project: Callable[[Matrix], Floats] | None = None  # further scaled rows, to any length


class Status(IntEnum):
    """What a column may do in the selection. A later status has less claim to a place."""

    INCLUDED = 0
    CANDIDATE = 1
    COPY = 2  # of an included column
    BATCH_ONLY = 3  # it follows the batches or covariates, and nothing else
    CONSTANT = 4
    EXCLUDED = 5


@dataclass(frozen=True)
class Prepared:
    """A scaled view, as every later stage reads it. The arrays have an entry for each column."""

    name: Any
    values: Matrix
    rows: Indices
    batches: Indices | None
    covariates: Floats | None
    status: Indices  # of `Status`
    originals: Indices  # the column that it nearly duplicates, or itself
    pca_weights: Floats
    structure: Structure  # without components, unless a PCA has run
    transform: Callable[[Matrix], Matrix] | None = None  # scales further rows, each on its own
    is_normalized: bool = False  # whether rows are directions in float32, with no extreme values
    is_position: bool = False  # whether they are places in a space of few dimensions
    kind: str | None = None  # of the values, if they were scaled by the recipe for one
    description: str = ""  # of that kind, and of how the values were stored
    removes_mean_row: bool = False  # whether the PCA leaves out the mean row's direction
    variance_credit: float = 0.0  # what a column's variance adds to its relevance
    counts: Callable[[Indices], Matrix] | None = None  # gives rows of counts, each to any scale

    @classmethod
    def of(cls, view: View, values: Matrix, varies: Mask, **fields: Any) -> Self:
        """Describe a view's scaled values, given which columns were not constant before."""
        status, width = np.where(varies, Status.CANDIDATE, Status.CONSTANT), len(varies)
        structure = Structure(np.empty((len(view.rows), 0), np.float32), 0.0, 0)
        known = status, np.arange(width), np.ones(width), structure
        return replace(
            cls(view.name, values, view.rows, view.batches, view.covariates, *known), **fields
        )

    @property
    def has_nuisance(self) -> bool:
        """Whether there are batches or covariates to discount."""
        return self.batches is not None or self.covariates is not None

    @property
    def degrees(self) -> int:
        """The degrees of freedom that the mean, the batches and the covariates leave."""
        n_batches = 1 if self.batches is None else int(self.batches.max()) + 1
        return max(len(self.rows) - n_batches - self.covariate_basis().shape[1], 0)

    def covariate_basis(self, rows: Indices | slice = slice(None)) -> Floats:
        """Return orthonormal columns that span these rows' covariates, within batches."""
        if self.covariates is None:
            return np.empty((len(self.rows[rows]), 0), np.float32)
        batches = None if self.batches is None else self.batches[rows]
        basis, sizes, _ = np.linalg.svd(center_within(self.covariates[rows], batches), False)
        return basis[:, sizes > 1e-6].astype(np.float32)  # the covariates have unit variance

    def residuals(self, tall: Floats, rows: Indices | slice = slice(None)) -> Floats:
        """Centre numbers for these rows within batches, and regress the covariates out."""
        tall = center_within(tall, None if self.batches is None else self.batches[rows])
        if self.covariates is not None:
            basis = self.covariate_basis(rows)
            tall -= basis @ (basis.T @ tall)
        return tall

    @property
    def candidates(self) -> Mask:
        """The columns that a solver may select. A view without any offers its next best."""
        return self.status <= max(self.status.min(), Status.CANDIDATE)

    @property
    def is_included(self) -> Mask:
        """The columns that must be selected."""
        return self.status == Status.INCLUDED

    @property
    def is_original(self) -> Mask:
        """The columns that stand for themselves."""
        return self.originals == np.arange(len(self.originals))

    def barring(self, columns: Mask, status: Status) -> Self:
        """Give this status to the candidates among these columns."""
        is_barred = columns & (self.status == Status.CANDIDATE)
        return replace(self, status=np.where(is_barred, status, self.status))
