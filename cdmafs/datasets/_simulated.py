"""Simulated CITE-seq counts, with known types and markers."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import Bunch

from cdmafs._core.types import Floats, Indices, Sparse
from cdmafs._input.keywords import check_count

_SHARES = {"A": 0.4, "B": 0.28, "C": 0.18, "D": 0.11, "rare 1": 0.02, "rare 2": 0.01}
_GENE_MARKERS = 20, 20, 20, 20, 6, 6
_N_PROTEINS, _PROTEIN_MARKERS = 20, (2, 2, 2, 2, 1, 1)
_LEAST_CELLS, _CELLS_PER_DRAW = 100, 1000
# The shape of the gamma noise on each rate, which makes the counts negative binomial.
_GAMMA_SHAPE = 4


def make_cells(n_cells: int = 2000, n_genes: int = 1000, *, random_state: Any = 0) -> Bunch:
    """Simulate the RNA and protein counts of four common cell types and two rare ones.

    The rare types have 2% and 1% of the cells. Each type raises its own marker genes and proteins,
    all other features are noise, and the cells differ in depth.

    Parameters
    ----------
    n_cells : int, default=2000
        At least 100.
    n_genes : int, default=1000
        At least 92, which is the number of marker genes. There are 20 proteins.
    random_state : int, NumPy generator or None, default=0
        The seed.

    Returns
    -------
    data : Bunch
        ``views`` maps "rna" to sparse counts and "protein" to dense ones. ``labels`` holds each
        cell's type. ``markers`` gives, for each view, the type that each feature marks, or "".

    Examples
    --------
    >>> from cdmafs.datasets import make_cells
    >>> data = make_cells()
    >>> data.views["rna"].shape, int((data.labels == "rare 2").sum())
    ((2000, 1000), 20)
    """
    n_cells = check_count("n_cells", n_cells, _LEAST_CELLS)
    n_genes = check_count("n_genes", n_genes, sum(_GENE_MARKERS))
    rng, names = np.random.default_rng(random_state), np.array([*_SHARES, ""])
    ends = np.rint(np.cumsum([0, *_SHARES.values()]) * n_cells).astype(int)
    types = rng.permutation(np.repeat(np.arange(len(_SHARES)), np.diff(ends)))
    genes = _place(_GENE_MARKERS, n_genes, rng)
    proteins = _place(_PROTEIN_MARKERS, _N_PROTEINS, rng)
    levels = np.where(genes < 0, rng.lognormal(-1.5, 1.2, n_genes), rng.uniform(0.1, 0.4, n_genes))
    views = {
        "rna": _draw(levels, genes, 20, types, rng),
        "protein": _draw(rng.lognormal(3, 0.5, _N_PROTEINS), proteins, 8, types, rng).toarray(),
    }
    markers = {"rna": names[genes], "protein": names[proteins]}
    return Bunch(views=views, labels=names[types], markers=markers)


def _place(counts: tuple[int, ...], width: int, rng: np.random.Generator) -> Indices:
    """Return the type that each feature marks, or -1."""
    return rng.permutation(np.repeat([*range(len(counts)), -1], [*counts, width - sum(counts)]))


def _draw(
    levels: Floats, marked: Indices, fold: float, types: Indices, rng: np.random.Generator
) -> Sparse:
    """Draw counts in which each marker is `fold` times as high in its type."""
    parts = []
    for own in np.split(types, range(_CELLS_PER_DRAW, len(types), _CELLS_PER_DRAW)):
        depths = rng.lognormal(0, 0.3, (len(own), 1))
        rates = depths * levels * np.where(own[:, None] == marked, fold, 1)
        counts = rng.poisson(rng.gamma(_GAMMA_SHAPE, rates / _GAMMA_SHAPE))
        parts.append(sparse.csr_array(counts.astype(np.int32)))
    return sparse.vstack(parts, format="csr")
