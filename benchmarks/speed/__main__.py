"""Print how fast cdmafs is beside other tools and the release, and profiles of what limits it.

It needs the `rivals` extra, and builds the release from the git history.
"""

import importlib
import pickle
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.quality.score import load_prepared
from benchmarks.speed import rivals
from benchmarks.speed.inputs import N_GROUPS, N_PLANTED, cite_seq, dense_view
from benchmarks.speed.stages import added_peak, profile_stages
from benchmarks.support.cache import Cache
from benchmarks.support.calls import best_time, time_evaluation, time_fit
from benchmarks.support.datasets import load
from benchmarks.support.isolated import in_fresh_process
from benchmarks.support.release import call_release
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS, transition_matrix
from cdmafs._core.types import Matrix
from tests import twins

Row = list[str]
TEXT = {"BBC Sport": "bbcsport_counts", "Reuters": "reuters", "CNN": "cnn"}


def race(
    work: str, beside: str, ours: Callable[[], float], theirs: Callable[[], float], turns: int = 3
) -> Row:
    """Time two contenders in turns, since the machine's speed drifts, and compare their best."""
    our_best, their_best = np.min([(ours(), theirs()) for _ in range(turns)], axis=0)
    return [
        work,
        beside,
        f"{our_best:.3g} s",
        f"{their_best:.3g} s",
        f"{their_best / our_best:.2f}",
    ]


def scanpy_graph(counts: Matrix, *, is_exact: bool) -> None:
    """Go from raw counts to a neighbour graph, by scanpy's usual steps."""
    scanpy = importlib.import_module("scanpy")
    data = scanpy.AnnData(sparse.csr_matrix(counts, copy=True))
    scanpy.pp.normalize_total(data)
    scanpy.pp.log1p(data)
    scanpy.pp.highly_variable_genes(data, n_top_genes=2000)
    scanpy.pp.pca(data)
    scanpy.pp.neighbors(data, transformer="sklearn" if is_exact else None)


def cells(n: int) -> list[Row]:
    """Fit CITE-seq counts: the time beside scanpy's, and the memory beside the input's size."""
    views, is_exact = cite_seq(n), n <= 10_000
    # The first calls compile. Below about 8,000 cells, scanpy would not use its index.
    scanpy_graph(views[0][:9000], is_exact=is_exact)
    ours = partial(time_fit, views, None)
    theirs = partial(best_time, partial(scanpy_graph, views[0], is_exact=is_exact))
    timing = race(f"Default fit, {n:,} cells", "scanpy", ours, theirs, 3 if is_exact else 1)
    size = (views[0].data.nbytes + views[0].indices.nbytes + views[1].nbytes) / 2**30
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "views").open("wb") as file:
            pickle.dump(views, file, pickle.HIGHEST_PROTOCOL)
        added = in_fresh_process(added_peak, Path(folder, "views"))
    return [
        timing,
        [
            "its peak memory beyond the input",
            "the input",
            f"{added:.2f} GiB",
            f"{size:.2f} GiB",
            "",
        ],
    ]


def beside_release(
    work: str, function: Callable[..., float], *args: Any, turns: int = 1
) -> list[Row]:
    """Time one call in this version and in the release."""
    return [
        race(
            work,
            "the release",
            partial(function, *args),
            partial(call_release, function, *args),
            turns,
        )
    ]


def dense_views(n: int, width: int, n_views: int) -> list[Matrix]:
    """Draw views of the same groups."""
    rng = np.random.default_rng(0)
    labels = rng.integers(N_GROUPS, size=n)
    return [dense_view(labels, rng, width) for _ in range(n_views)]


def planted(n: int, width: int, n_views: int) -> list[Row]:
    """Fit dense views of noise, a few of whose columns tell groups apart."""
    views = dense_views(n, width, n_views)
    work = f"Default fit, {n:,} samples x {' + '.join([f'{width:,}'] * n_views)} dense columns"
    return beside_release(work, time_fit, views, N_PLANTED["dense"])


def fuller_columns(percent: int) -> list[Row]:
    """Evaluate 1,500 x 1,000 float32 values, of which this many in a hundred are not zero."""
    rng = np.random.default_rng(0)
    X = twins.unit_rows(rng.random((1500, 1000)) * (100 * rng.random((1500, 1000)) < percent))
    work = f"Value and gradient, float32, {percent}% non-zero"
    X, graph = X.astype(np.float32), transition_matrix(X)
    full = time_evaluation(rng.random(X.shape, np.float32) / 20, graph)
    return [
        *beside_release(work, time_evaluation, X, graph, turns=5),
        ["the same without zeros, all in BLAS", "", f"{full:.3g} s", "", ""],
    ]


def text(name: str) -> list[Row]:
    """Evaluate a text view, and as many pairs without any words, which shows the fixed costs."""
    X = load_prepared(TEXT[name])[0][0]
    graph = transition_matrix(X)
    numpy = partial(twins.Alignment(X, graph + graph.T).value_and_grad, np.ones(X.shape[1]))
    ours = partial(time_evaluation, X, graph)
    timing = race(f"Value and gradient, {name} text", "NumPy", ours, partial(best_time, numpy, 3))
    bare = time_evaluation(sparse.eye_array(*X.shape), graph)
    shared = (np.bincount(X.indices) ** 2).sum() / X.shape[0] ** 2
    return [
        timing,
        [
            f"the same without the {shared:.1f} words that a pair shares",
            "",
            f"{bare:.3g} s",
            "",
            "",
        ],
    ]


def bbc_sport() -> list[Row]:
    """Fit BBC Sport by default, and by the paper's settings."""
    views = load("bbcsport_counts")[0]
    laplacian, numpy = rivals.laplacian_score(views), partial(twins.fit_paper, views, 300)
    default, paper = (partial(make(300).fit, views) for make in (CDMAFS, CDMAFS.paper))
    return [
        race(
            "Default fit, BBC Sport",
            "scikit-feature's Laplacian score",
            partial(best_time, default, 3),
            partial(best_time, laplacian, 3),
        ),
        race(
            "`CDMAFS.paper(300)`, BBC Sport",
            "NumPy",
            partial(best_time, paper, 5),
            partial(best_time, numpy),
            1,
        ),
    ]


def stages(selector: CDMAFS, views: Sequence[Matrix]) -> list[Row]:
    """Tabulate a fit's stages, after a first fit that warms the caches."""
    selector.fit(views)
    seconds = profile_stages(partial(selector.fit, views))
    seconds["**all**"] = tuple(np.sum(list(seconds.values()), axis=0))
    whole = seconds["**all**"][0]
    return [[name, f"{t:.2f}", f"{serial / whole:.0%}"] for name, (t, serial) in seconds.items()]


def rows(cache: Cache, parts: Sequence[Callable[[], list[Row]]]) -> Iterator[Row]:
    """Yield the rows of each part, which are saved as they come."""
    for number, part in enumerate(parts):
        yield from cache.get(str(number), part)


def main() -> None:
    """Print the tables."""
    quick = parse_options(__doc__).quick
    warnings.simplefilter("ignore")
    parts = [
        *(partial(cells, n) for n in (1200, 10_000, 100_000)),
        partial(planted, 100, 450_000, 1),
        *(partial(fuller_columns, percent) for percent in (10, 20, 30)),
        *(partial(text, name) for name in TEXT),
        bbc_sport,
        partial(planted, 1_000_000, 100, 2),
    ]
    header = ["Work", "Beside", "Ours", "Theirs", "Times faster"]
    print_table(
        "Speed",
        header,
        rows(Cache("speed", quick=quick), [partial(text, "BBC Sport")] if quick else parts),
    )
    n, header = (
        200 if quick else 10_000,
        ["Stage", "Seconds", "On one thread, as a share of the fit"],
    )
    print_table(f"The default fit of {n:,} cells", header, stages(CDMAFS(), cite_seq(n)))
    width = 1000 if quick else 450_000
    wide = stages(CDMAFS(N_PLANTED["dense"]), dense_views(100, width, 1))
    print_table(f"The default fit of 100 samples x {width:,} columns", header, wide)
    print_table(
        "The paper's fit of BBC Sport",
        header,
        stages(CDMAFS.paper(300), load("bbcsport_counts")[0]),
    )


if __name__ == "__main__":
    main()
