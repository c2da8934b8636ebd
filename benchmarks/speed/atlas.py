"""The large studies on which lazy fits are measured: in zarr stores, or generated as read."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import anndata.io
import dask.array as da
import numpy as np
import zarr
from anndata.experimental import read_elem_lazy
from scipy import sparse

from benchmarks.support.isolated import peak_gib, timed
from cdmafs import CDMAFS
from cdmafs._core.types import Floats, Indices, Sparse

N_GENES, N_PROTEINS, N_TYPES = 20_000, 100, 10
N_MARKERS = [200, 20]  # the first genes and proteins
_MEAN_READS, _CELLS_PER_PART = 1300, 10_000


def planted_cells(n: int) -> Iterator[list[Sparse | Floats]]:
    """Yield RNA counts that are about 5% non-zero, and protein counts, a part at a time."""
    rng = np.random.default_rng(0)
    levels = rng.lognormal(0, 1.2, N_GENES)
    levels[: N_MARKERS[0]] = 3
    rates = levels * 6.0 ** _marks(N_GENES, N_MARKERS[0])
    # A read is a random entry of its type's row here, which is faster than a weighted draw.
    genes = np.array([rng.choice(N_GENES, 2**20, p=row / row.sum()) for row in rates], np.int16)
    proteins = rng.lognormal(3, 1, N_PROTEINS) * 4.0 ** _marks(N_PROTEINS, N_MARKERS[1])
    for size in np.diff([*range(0, n, _CELLS_PER_PART), n]):
        types, depths = rng.integers(N_TYPES, size=size), rng.lognormal(-0.06, 0.35, size)
        cells = np.repeat(np.arange(size, dtype=np.int32), (_MEAN_READS * depths).astype(int))
        drawn = genes[types[cells], rng.integers(2**20, size=len(cells), dtype=np.int32)]
        places, counts = _count(np.sort(cells * N_GENES + drawn))
        starts = np.searchsorted(places, N_GENES * np.arange(size + 1)).astype(np.int32)
        rna = sparse.csr_array((counts, places % N_GENES, starts), (size, N_GENES))
        means = proteins[types] * depths[:, None]
        yield [rna, rng.negative_binomial(4, 4 / (4 + means)).astype(np.float32)]


def generated_cells(n: int) -> Any:
    """Return a Dask array of 1,000 genes' counts, whose chunks are drawn anew whenever read."""
    chunks = da.core.normalize_chunks((5 * _CELLS_PER_PART, -1), (n, 1000))
    return da.map_blocks(_generate, chunks=chunks, meta=sparse.csr_matrix((0, 0), dtype="f4"))


def _generate(block_info: Any = None) -> Any:
    (size, width), rng = block_info[None]["chunk-shape"], np.random.default_rng(0)
    rates = np.where(np.arange(width) < N_MARKERS[0], 1, rng.lognormal(0, 1, width))
    rates = rates * 8.0 ** _marks(width, N_MARKERS[0])
    genes = np.array([rng.choice(width, 2**14, p=row / row.sum()) for row in rates], np.int32)
    rng = np.random.default_rng(block_info[None]["chunk-location"])
    drawn = genes[rng.integers(N_TYPES, size=(size, 1)), rng.integers(2**14, size=(size, 64))]
    places, counts = _count((np.sort(drawn) + width * np.arange(size)[:, None]).ravel())
    starts = np.searchsorted(places, width * np.arange(size + 1))
    return sparse.csr_matrix((counts, places % width, starts), (size, width))


def fit_store(path: Path, budgets: Any) -> tuple[list[Any], float, float]:
    """Return the selection, the seconds and this process's peak GiB."""
    selector, seconds = timed(CDMAFS(budgets).fit, open_store(path))
    return [kept.tolist() for kept in selector.selected_], seconds, peak_gib()


def write_store(path: Path, parts: Iterable[list[Sparse | Floats]]) -> None:
    """Write a sparse view and a dense one, in anndata's layout."""
    group, dense = zarr.open_group(path, mode="w"), []
    for rna, protein in parts:
        if dense:
            anndata.io.sparse_dataset(group["rna"]).append(rna)
        else:
            anndata.io.write_elem(group, "rna", rna, dataset_kwargs={"chunks": (2**19,)})
        dense.append(protein)
    chunks = _CELLS_PER_PART, dense[0].shape[1]
    anndata.io.write_elem(group, "protein", np.vstack(dense), dataset_kwargs={"chunks": chunks})


def open_store(path: Path) -> list[Any]:
    """Return the two views as Dask arrays."""
    return [read_elem_lazy(zarr.open_group(path, mode="r")[name]) for name in ("rna", "protein")]


def _marks(width: int, count: int) -> np.ndarray:
    columns = np.arange(width)
    return (columns % N_TYPES == np.arange(N_TYPES)[:, None]) & (columns < count)


def _count(ordered: Indices) -> tuple[Indices, Floats]:
    firsts = np.flatnonzero(np.diff(ordered, prepend=-1))
    return ordered[firsts], np.diff(firsts, append=len(ordered)).astype(np.float32)
