"""The small records that travel between the stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from cdmafs._core.arrays import batches_among, center_within
from cdmafs._core.types import Floats, Indices, Mask, Matrix, Sparse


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
    is_confounded: bool = False  # whether contrasts of batches were left in, for the classes
    included_names: Sequence[str] = ()
    is_candidate: Mask | None = None  # the columns that may be selected, if not all
    costs: Floats | None = None  # of each column, under a budget
    is_lenient: bool = False  # whether the load limits give way to what must be selected

    def among(self, is_kept: Mask, values: Matrix | None = None) -> Self:
        """Keep these rows, which `values` may hold already. Their numbers and the pilot stay."""
        if is_kept.all():
            return self
        values = self.values[is_kept] if values is None else values
        batches = batches_among(self.batches, np.flatnonzero(is_kept))
        return _taking(self, is_kept, "rows", "covariates", values=values, batches=batches)

    def loaded(self) -> Self:
        """Return the view in memory."""
        return replace(self, values=self.values.load(), pilot=None) if self.pilot else self

    def with_columns(self, is_kept: Mask, values: Matrix | None = None) -> Self:
        """Keep these columns, among which are the included ones. `values` may hold them already."""
        if is_kept.all():
            return self
        values = self.values[:, is_kept] if values is None else values
        included = (np.cumsum(is_kept) - 1)[self.included]
        return _taking(self, is_kept, "is_candidate", "costs", values=values, included=included)


@dataclass(frozen=True)
class Study:
    """Views of the samples 0 to `n_samples` - 1, and what else is known of those."""

    views: list[View]
    n_samples: int
    order: Indices  # sample i is the caller's sample order[i]
    sample_ids: np.ndarray | None  # of all the caller's samples, in the caller's order
    batches: Indices | None = None  # likewise
    covariates: Floats | None = None  # likewise
    labels: Indices | None = None  # each sample's class from 0, or -1
    graph: Sparse | None = None  # that the caller gave
    levels: Sequence[Indices] = ()  # coarser labels, likewise numbered
    weights: Floats | None = None  # of each sample's class

    def among(self, is_kept: Mask) -> Self:
        """Keep these samples, and number them anew."""
        if is_kept.all():
            return self
        numbers, samples = np.cumsum(is_kept) - 1, np.flatnonzero(is_kept)
        views = [view.among(is_kept[view.rows]) for view in self.views]
        views = [replace(view, rows=numbers[view.rows]) for view in views]
        study = _taking(self, samples, "order", "labels", "weights", n_samples=len(samples))
        graph = None if self.graph is None else self.graph[samples][:, samples]
        return replace(study, views=views, graph=graph, levels=[a[samples] for a in self.levels])


@dataclass(frozen=True)
class Structure:
    """What a view's principal components hold beyond noise."""

    coordinates: Floats  # each row's place in the leading components, at unit length
    strength: float  # the share of the top eigenvalue that is beyond chance; 0 if none is
    rank: int  # how many of the components stand above the noise
    signal: Floats = field(default_factory=lambda: np.zeros(0))  # each row's squares in those
    project: Callable[[Matrix], Floats] | None = None  # further scaled rows, to any length


class Status(IntEnum):
    """What a column may do in the selection. A later status has less claim to a place."""

    INCLUDED = 0
    CANDIDATE = 1
    COPY = 2  # of an included column
    BATCH_ONLY = 3  # it follows the batches or covariates, and nothing else
    CONSTANT = 4
    NO_CANDIDATE = 5
    EXCLUDED = 6


@dataclass(frozen=True)
class Prepared:
    """A scaled view, as every later stage reads it. The arrays have an entry for each column."""

    source: View  # with the values as they were given
    values: Matrix
    status: Indices  # of `Status`
    originals: Indices  # the column that it nearly duplicates, or itself
    pca_weights: Floats
    structure: Structure  # without components, unless a PCA has run
    recipe: Any = None  # the `Recipe` that scaled the values, unless the scaling is a fixed one
    is_position: bool = False  # whether rows are places in a space of few dimensions
    is_sparse_counts: bool = False
    loads: Floats | None = None  # if they are limited: each column's share of each group's counts

    @classmethod
    def of(cls, view: View, values: Matrix, varies: Mask, **fields: Any) -> Self:
        """Describe a view's scaled values, given which columns were not constant before."""
        status, width = np.where(varies, Status.CANDIDATE, Status.CONSTANT), len(varies)
        structure = Structure(np.empty((len(view.rows), 0), np.float32), 0.0, 0)
        plain = cls(view, values, status, np.arange(width), np.ones(width), structure)
        return replace(plain, **fields)

    @property
    def name(self) -> Any:
        """The view's key or position."""
        return self.source.name

    @property
    def rows(self) -> Indices:
        """The sample that each row describes."""
        return self.source.rows

    @property
    def batches(self) -> Indices | None:
        """Each row's batch."""
        return self.source.batches

    @property
    def covariates(self) -> Floats | None:
        """Each row's continuous scores."""
        return self.source.covariates

    @property
    def is_normalized(self) -> bool:
        """Whether rows are directions in float32, with no extreme values."""
        return self.recipe is not None and not self.is_position

    @property
    def holds_counts(self) -> bool:
        """Whether its source has counts, up to a factor for each row."""
        return self.recipe is not None and self.recipe.form.has_counts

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


def _taking(record: Any, index: Any, *arrays: str, **changes: Any) -> Any:
    """Return a record with these changes, in which the named arrays are indexed unless None."""
    taken = {name: own[index] for name in arrays if (own := getattr(record, name)) is not None}
    return replace(record, **taken, **changes)
