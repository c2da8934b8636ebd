"""Time whole fits beside other tools, and measure their memory. Each function returns rows."""

import importlib
import math
import pickle
import tempfile
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.preprocessing import normalize

from benchmarks.speed import rivals
from benchmarks.speed.inputs import N_GROUPS, N_PLANTED, cite_seq, dense_view, digits
from benchmarks.speed.limits import share
from benchmarks.support.datasets import load
from benchmarks.support.isolated import best_time, in_fresh_process, in_turns, peak_gib
from cdmafs import CDMAFS, Alignment, Assay, report, transition_matrix
from cdmafs._core.types import Matrix
from tests import twins

Row = list[str]
HEADER = ["Fit", "Beside", "Ours, s", "Theirs, s", "Ratio", "GiB beyond the input"]


def dense(n: int, turns: int) -> list[Row]:
    """Fit dense views by the paper's settings, beside a product and beside a search in float64."""
    views, selector = digits(n), CDMAFS.paper(100)
    X = views[0].astype(np.float64)
    transpose = X.T.copy()  # with X.T itself, NumPy would compute half of the product
    product = partial(np.matmul, X, transpose)
    ours, *products = in_turns([partial(selector.fit, views), *[product] * 3], turns)
    with mock.patch("cdmafs._select.penalty._ROUGH_WORK", math.inf):
        in_double = best_time(partial((reference := clone(selector)).fit, views))
    pairs = zip(selector.selected_, reference.selected_, strict=True)
    kept = " and ".join(str(np.isin(*pair).sum()) for pair in pairs)
    work = f"`CDMAFS.paper(100)`, {n:,} digits"
    return [
        _compared(work, "`X @ X.T.copy()` in float64", ours, min(products)),
        _compared(work, f"a search in float64, which shares {kept} features", ours, in_double),
    ]


def dense_kernel(n: int) -> list[Row]:
    """Set one evaluation of that search beside the machine's limit."""
    X = normalize(digits(n)[0] - 0.5).astype(np.float32)  # shifted, so that it is held as dense
    call = partial(Alignment(X, transition_matrix(X)).value_and_grad, np.ones(X.shape[1]))
    return [[f"Alignment and gradient, {n:,} digits", *share(call, 2 * n * X.size, 0, 2 * n)]]


def cells(n: int, turns: int, *, with_more: bool = False) -> list[Row]:
    """Fit CITE-seq counts beside scanpy. More work is then set beside the panel."""
    views, is_exact = cite_seq(n), n <= 10_000
    selectors = {"Default": CDMAFS(), "Panel of 100": CDMAFS.panel([100, 5])}
    # The first calls compile. Below about 8,000 cells, scanpy would not use its index.
    _scanpy_graph(views[0][: 1000 if is_exact else 9000], is_exact=is_exact)
    calls = {name: partial(selector.fit, views) for name, selector in selectors.items()}
    calls["scanpy"] = partial(_scanpy_graph, views[0], is_exact=is_exact)
    assay = Assay("imaging", max_load=0.02, max_feature_load=0.005, budget=100)
    limited = CDMAFS.panel([100, 0], assay=assay)
    with tempfile.TemporaryDirectory() as folder:
        more = {
            "Panel of 2,000": partial(CDMAFS.panel([2000, 5]).fit, views),
            "Panel of 100 with all limits": partial(limited.fit, views),
            "Report on a panel of 100": partial(
                report, CDMAFS.panel([100, 5]), views, Path(folder, "report.html")
            ),
        }
        calls |= more if with_more else {}
        times = dict(zip(calls, in_turns(list(calls.values()), turns), strict=True))
    rows = [
        _compared(f"{name}, {n:,} cells", "scanpy", times[name], times["scanpy"], _peak(own, views))
        for name, own in selectors.items()
    ]
    return rows + [
        _compared(f"{name}, {n:,} cells", "the panel of 100", times[name], times["Panel of 100"])
        for name in more
        if with_more
    ]


def wide(width: int) -> list[Row]:
    """Fit 100 samples of noise, a few of whose columns tell groups apart."""
    rng, selector = np.random.default_rng(0), CDMAFS(N_PLANTED["dense"])
    X = dense_view(rng.integers(N_GROUPS, size=100), rng, width)
    times = in_turns([partial(selector.fit, [X]), lambda: X @ X.T], 5)
    return [_compared(f"Default, 100 x {width:,}", "`X @ X.T`", *times, _peak(selector, [X]))]


def bbc_sport() -> list[Row]:
    """Fit BBC Sport by default, and by the paper's settings."""
    views = load("bbcsport_counts")[0]
    default, paper = (partial(make(300).fit, views) for make in (CDMAFS, CDMAFS.paper))
    laplacian = in_turns([default, rivals.laplacian_score(views)], 5)
    numpy = best_time(paper, 5), best_time(partial(twins.fit_paper, views, 300))
    return [
        _compared("Default, BBC Sport", "scikit-feature's Laplacian score", *laplacian),
        _compared("`CDMAFS.paper(300)`, BBC Sport", "the same in NumPy", *numpy),
    ]


def _compared(work: str, beside: str, ours: float, theirs: float, memory: str = "") -> Row:
    return [work, beside, f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.3g}", memory]


def _scanpy_graph(counts: Matrix, *, is_exact: bool) -> None:
    """Go from raw counts to a neighbour graph, by scanpy's usual steps."""
    scanpy = importlib.import_module("scanpy")
    data = scanpy.AnnData(sparse.csr_matrix(counts, copy=True))
    scanpy.pp.normalize_total(data)
    scanpy.pp.log1p(data)
    scanpy.pp.highly_variable_genes(data, n_top_genes=2000)
    scanpy.pp.pca(data)
    scanpy.pp.neighbors(data, transformer="sklearn" if is_exact else None)


def _peak(selector: CDMAFS, views: Sequence[Matrix]) -> str:
    """Return the GiB that a fit needs beyond its input."""
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "views")).open("wb") as file:
            pickle.dump(views, file, pickle.HIGHEST_PROTOCOL)
        return f"{in_fresh_process(_added_peak, path, clone(selector)):.2f}"


def _added_peak(path: Path, selector: CDMAFS) -> float:
    with path.open("rb") as file:
        views = pickle.load(file)
    warnings.simplefilter("ignore")
    before = peak_gib()
    selector.fit(views)
    return peak_gib() - before
