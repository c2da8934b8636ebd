"""The data on which speed is measured."""

import numpy as np
from scipy import sparse

from benchmarks.support.datasets import load
from cdmafs._core.types import Floats, Indices, Sparse

N_GROUPS = 10
N_PLANTED = {"dense": 20, "sparse": 500}
_CELLS_PER_BATCH = 5000


def cite_seq(n: int) -> list[Sparse | Floats]:
    """Return float32 RNA and protein counts of n cells, made from cite_pbmc_inhouse.

    A new cell is the sum of two real ones of the same type, with each read kept at even odds.
    """
    rng = np.random.default_rng(0)
    views, types = load("cite_pbmc_inhouse", "omics")
    by_type, sizes = np.argsort(types, kind="stable"), np.unique(types, return_counts=True)[1]
    own = rng.choice(len(sizes), n, p=sizes / sizes.sum())
    parents = by_type[(np.cumsum(sizes) - sizes)[own] + rng.integers(sizes[own], size=(2, n))]

    def mix(view: Sparse, first: Indices, second: Indices) -> Sparse:
        counts = view[first] + view[second]
        counts.data = rng.binomial(counts.data.astype(int), 0.5).astype(np.float32)
        counts.eliminate_zeros()
        return counts

    batches = np.split(parents, range(_CELLS_PER_BATCH, n, _CELLS_PER_BATCH), axis=1)
    rna, protein = (
        sparse.vstack([mix(view, *batch) for batch in batches], format="csr")
        for view in map(sparse.csr_array, views)
    )
    return [rna, protein.toarray()]


def digits(n: int) -> list[Floats]:
    """Return the pixels of hdigit's first n pairs of digits."""
    return [view[:n] for view in load("hdigit")[0]]


def dense_view(labels: Indices, rng: np.random.Generator, width: int = 100) -> Floats:
    """Return columns of unit noise, the first of them shifted by group."""
    view = rng.standard_normal((len(labels), width), dtype=np.float32)
    centers = rng.standard_normal((N_GROUPS, N_PLANTED["dense"]), dtype=np.float32)
    view[:, : N_PLANTED["dense"]] += ((centers - centers.mean(0)) / centers.std(0))[labels]
    return view


def sparse_view(labels: Indices, rng: np.random.Generator) -> Sparse:
    """Return counts of 50,000 words: 15 draws from the group's own 50, and 45 from the rest."""
    n, planted = len(labels), N_PLANTED["sparse"]
    own = labels[:, None] + N_GROUPS * rng.integers(planted // N_GROUPS, size=(n, 15))
    # Cubing makes some of the other words more frequent than any planted one.
    rest = planted + ((50_000 - planted) * rng.random((n, 45)) ** 3).astype(int)
    places = np.repeat(np.arange(n), 60), np.hstack([own, rest]).ravel()
    return sparse.csr_array((np.ones(60 * n, np.float32), places), shape=(n, 50_000))
