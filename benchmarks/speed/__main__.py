"""Print how fast cdmafs is beside other tools, what a second thread gains, and what limits it.

It needs the `rivals` extra.
"""

import importlib
import pickle
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from benchmarks.speed import rivals
from benchmarks.speed.inputs import N_GROUPS, N_PLANTED, cite_seq, dense_view
from benchmarks.speed.limits import shares
from benchmarks.speed.stages import added_peak, serial_seconds
from benchmarks.support.cache import Cache
from benchmarks.support.datasets import load
from benchmarks.support.isolated import best_time, in_fresh_process
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS
from cdmafs._core.types import Matrix
from tests import twins

Row = list[str]
_WIDE = 450_000


def in_turns(calls: Sequence[Callable[[], object]], turns: int) -> list[float]:
    """Return each call's best time. They take turns, since the machine's speed drifts."""
    return np.min([list(map(best_time, calls)) for _ in range(turns)], axis=0).tolist()


def compared(work: str, beside: str, ours: float, theirs: float, memory: str = "") -> Row:
    """Format two times and their ratio."""
    return [work, beside, f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.3g}", memory]


def scanpy_graph(counts: Matrix, *, is_exact: bool) -> None:
    """Go from raw counts to a neighbour graph, by scanpy's usual steps."""
    scanpy = importlib.import_module("scanpy")
    data = scanpy.AnnData(sparse.csr_matrix(counts, copy=True))
    scanpy.pp.normalize_total(data)
    scanpy.pp.log1p(data)
    scanpy.pp.highly_variable_genes(data, n_top_genes=2000)
    scanpy.pp.pca(data)
    scanpy.pp.neighbors(data, transformer="sklearn" if is_exact else None)


def peak_memory(selector: CDMAFS, views: Sequence[Matrix]) -> str:
    """Return the GiB that a fit needs beyond its input."""
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "views")).open("wb") as file:
            pickle.dump(views, file, pickle.HIGHEST_PROTOCOL)
        return f"{in_fresh_process(added_peak, path, selector.get_params()):.2f}"


def cells(n: int) -> list[Row]:
    """Fit CITE-seq counts, by default and as a panel, beside scanpy."""
    views, is_exact = cite_seq(n), n <= 10_000
    selectors = {"Default": CDMAFS(), "Panel of 100": CDMAFS.panel([100, 5])}
    # The first calls compile. Below about 8,000 cells, scanpy would not use its index.
    scanpy_graph(views[0][:9000], is_exact=is_exact)
    calls = [partial(selector.fit, views) for selector in selectors.values()]
    calls.append(partial(scanpy_graph, views[0], is_exact=is_exact))
    *ours, theirs = in_turns(calls, 5 if is_exact else 1)
    return [
        compared(f"{name}, {n:,} cells", "scanpy", seconds, theirs, peak_memory(selector, views))
        for (name, selector), seconds in zip(selectors.items(), ours, strict=True)
    ]


def wide_view(width: int) -> list[Matrix]:
    """Draw 100 samples of noise, a few of whose columns tell groups apart."""
    rng = np.random.default_rng(0)
    return [dense_view(rng.integers(N_GROUPS, size=100), rng, width)]


def wide(width: int) -> list[Row]:
    """Fit a short, wide view, beside its Gram matrix."""
    [X], selector = wide_view(width), CDMAFS(N_PLANTED["dense"])
    times = in_turns([partial(selector.fit, [X]), lambda: X @ X.T], 5)
    return [compared(f"Default, 100 x {width:,}", "`X @ X.T`", *times, peak_memory(selector, [X]))]


def bbc_sport() -> list[Row]:
    """Fit BBC Sport by default, and by the paper's settings."""
    views = load("bbcsport_counts")[0]
    default, paper = (partial(make(300).fit, views) for make in (CDMAFS, CDMAFS.paper))
    laplacian = in_turns([default, rivals.laplacian_score(views)], 5)
    numpy = best_time(paper, 5), best_time(partial(twins.fit_paper, views, 300))
    return [
        compared("Default, BBC Sport", "scikit-feature's Laplacian score", *laplacian),
        compared("`CDMAFS.paper(300)`, BBC Sport", "the same in NumPy", *numpy),
    ]


def threads(work: str, selector: CDMAFS, views: Sequence[Matrix], turns: int) -> list[Row]:
    """Time one thread and two, beside a matrix product, and predict more by Amdahl's law."""
    square = np.ones((1200, 1200), np.float32)

    def multiply(count: int) -> None:
        with threadpool_limits(count):
            square @ square @ square

    fits = [partial(clone(selector).set_params(n_threads=count).fit, views) for count in (1, 2)]
    one, two, *products = in_turns([*fits, partial(multiply, 1), partial(multiply, 2)], turns)
    serial = min(serial_seconds(fits[1]) for _ in range(turns))
    predicted = [f"{one / (serial + (one - serial) / count):.1f}" for count in (16, 64)]
    gains = f"{one / two:.2f}", f"{products[0] / products[1]:.2f}"
    return [[work, *gains, f"{serial / two:.0%}", *predicted]]


def rows(cache: Cache, parts: dict[str, Callable[[], list[Row]]]) -> Iterator[Row]:
    """Yield the rows of each part, which are saved as they come."""
    for name, part in parts.items():
        yield from cache.get(name, part)


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["fits", "threads", "kernels"])
    warnings.simplefilter("ignore")
    cache = Cache("speed", quick=options.quick)
    n, width, turns = (200, 1000, 1) if options.quick else (10_000, _WIDE, 5)
    if "fits" in options.only:
        parts = {f"cells {size}": partial(cells, size) for size in (1200, n, 100_000)}
        parts = {} if options.quick else parts | {"text": bbc_sport}
        header = ["Fit", "Beside", "Ours, s", "Theirs, s", "Ratio", "GiB beyond the input"]
        print_table("Whole fits", header, rows(cache, parts | {"wide": partial(wide, width)}))
    if "threads" in options.only:
        counts = cite_seq(n)
        fits = {
            f"Default, {n:,} cells": (CDMAFS(), counts),
            "Panel of 100": (CDMAFS.panel([100, 5]), counts),
            f"100 x {width:,}": (CDMAFS(N_PLANTED["dense"]), wide_view(width)),
            "`CDMAFS.paper(300)`, BBC Sport": (CDMAFS.paper(300), load("bbcsport_counts")[0]),
        }
        parts = {work: partial(threads, work, *fit, turns) for work, fit in fits.items()}
        header = ["Fit", "Gain of a second thread", "A matrix product's", "On one thread"]
        print_table("Threads", [*header, "Predicted for 16", "For 64"], rows(cache, parts))
    if "kernels" in options.only:
        print_table("Kernels", ["Kernel", "ms", "Nearest limit", "Share of it"], shares(n))


if __name__ == "__main__":
    main()
