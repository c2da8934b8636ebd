"""The panel score: how well a few genes tell every type apart, in held-out cells."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize

from benchmarks.support.datasets import load
from cdmafs._core.types import Floats, Indices, Matrix, Sparse

# The panel objective's constants were chosen on the first group.
TUNING_SETS = [
    "cite_pbmc_inhouse", "snare_cortex", "patchseq_m1_phys", "multiome_bmmc", "mixology_rnamix",
    "baron_human1", "zeisel_cortex",
]  # fmt: skip
HELD_OUT_SETS = ["cite_bmmc", "pairedtag_h3k4me3", "kang_pbmc", "worm_embryo"]
SIZES = (15, 30, 100)

_IN_PANELS_FOLDER = ("baron_human1", "zeisel_cortex", "worm_embryo")
_MOST_CELLS, _N_NEIGHBORS, _SMALLEST_TYPE, _RARE_SHARE = 4000, 5, 10, 0.02

# Takes the design cells' views and types, and the sizes. Returns the first view's genes for each.
Designer: TypeAlias = Callable[[list[Matrix], Indices, Sequence[int]], Sequence[Indices]]


def load_cells(name: str) -> tuple[list[Matrix], Indices]:
    """Return a seeded sample of a set's cells: their views, genes first, and their types."""
    views, labels = load(name, "panels" if name in _IN_PANELS_FOLDER else "omics", "Y")
    cells = np.sort(np.random.default_rng(0).permutation(len(labels))[:_MOST_CELLS])
    genes, *others = (view[cells].astype(float) for view in views)
    genes = sparse.csr_array(genes)
    if name == "zeisel_cortex":  # its file holds log(1 + count)
        genes = genes.expm1().rint()
    return [genes, *others], np.unique(labels[cells], return_inverse=True)[1]


def log_normalize(genes: Sparse) -> Sparse:
    """Scale counts to the median library size and take log1p. Leave other values alone."""
    if (genes.data % 1).any():
        return genes
    totals = genes.sum(axis=1)
    return sparse.csr_array(genes * (np.median(totals) / totals.clip(1))[:, None]).log1p()


def stratified_halves(types: Indices) -> list[Indices]:
    """Deal the cells of each type out to two halves."""
    shuffled = np.random.default_rng(0).permutation(len(types))
    dealt = shuffled[np.argsort(types[shuffled], kind="stable")]
    return [np.sort(dealt[half::2]) for half in range(2)]


def purity(values: Floats, types: Indices, design: Indices, test: Indices) -> Floats:
    """Return the share of each test cell's nearest design cells, by cosine, that have its type."""
    directions = normalize(values - values[design].mean(axis=0))
    cosines = directions[test] @ directions[design].T
    cosines += 1e-7 * np.random.default_rng(0).random(cosines.shape)  # ties must favour no type
    nearest = design[np.argpartition(-cosines, _N_NEIGHBORS)[:, :_N_NEIGHBORS]]
    return np.mean(types[nearest] == types[test, None], axis=1)


def panel_score(
    views: list[Matrix], types: Indices, designer: Designer, sizes: Sequence[int] = SIZES
) -> Floats:
    """Return, in points for each size, the mean purity of all types, and that of the rare ones."""
    values, halves = log_normalize(views[0]), stratified_halves(types)
    purities = np.empty((len(sizes), len(types)))
    for design, test in halves, halves[::-1]:
        panels = designer([view[design] for view in views], types[design], sizes)
        purities[:, test] = [purity(values[:, p].toarray(), types, design, test) for p in panels]
    counts = np.bincount(types)
    by_type = np.array([100 * np.bincount(types, row) / counts for row in purities])
    is_scored = counts >= _SMALLEST_TYPE
    is_rare = is_scored & (counts < _RARE_SHARE * len(types))
    rare = by_type[:, is_rare].mean(axis=1) if is_rare.any() else np.full(len(sizes), np.nan)
    return np.array([by_type[:, is_scored].mean(axis=1), rare])
