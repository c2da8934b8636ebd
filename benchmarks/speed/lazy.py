"""Measure fits of views that stay on disk: time, memory, and agreement with fits in memory.

The stores take about 4 GB in the temporary folder while it runs.
"""

import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np
import zarr
from distributed import Client, LocalCluster
from scipy import sparse

from benchmarks.quality.panel_score import panel_score
from benchmarks.speed.atlas import (
    N_MARKERS,
    fit_store,
    generated_cells,
    open_store,
    planted_cells,
    write_store,
)
from benchmarks.speed.inputs import cite_seq
from benchmarks.support.cache import Cache
from benchmarks.support.datasets import load
from benchmarks.support.isolated import in_fresh_process, peak_gib, timed
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS
from cdmafs._compute.workers import Progress
from tests.lazy_views import LOOPBACK, lazily

WORKER_GIB = 0.8


def fit_on_cluster(path: Path, budgets: Any) -> tuple[list[list[int]], float, float, int, int]:
    """Do as `fit_store`, killing a worker in each pass and stage. Count kills and leftovers."""
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit=int(WORKER_GIB * 2**30), **LOOPBACK
    )
    killed, describe, timers = [], Progress.set_description, []

    def kill() -> None:
        pids = [nanny.pid for nanny in cluster.workers.values() if nanny.pid not in [None, *killed]]
        if pids:
            killed.append(pids[len(killed) % len(pids)])
            os.kill(killed[-1], signal.SIGKILL)

    def begin(progress: Progress, title: str) -> None:
        describe(progress, title)
        if not any(timer.is_alive() for timer in timers):
            timers.append(threading.Timer(0.5, kill))
            timers[-1].start()

    # Dask drops a worker for good if it is down 15 seconds after a death, even from a later one.
    restarting = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    killing = mock.patch.object(Progress, "set_description", begin)
    with restarting, cluster, Client(cluster) as client, killing:
        selector, seconds = timed(partial(CDMAFS(budgets).fit, client=client), open_store(path))
        timers[-1].join()
        client.wait_for_workers(2)
        left = len(cluster.scheduler.tasks)
    return [kept.tolist() for kept in selector.selected_], seconds, peak_gib(), len(killed), left


def describe_store(path: Path) -> str:
    """Give the RNA view's shape, density and size in memory."""
    rna = zarr.open_group(path, mode="r")["rna"]
    (n, width), stored = rna.attrs["shape"], rna["data"].shape[0]
    return f"{n:,} x {width:,}, {stored / n / width:.1%} non-zero, {8 * stored / 2**30:.1f} GiB"


def row(cells: str, view: str, where: str, fit: Sequence[Any], result: str = "") -> list[str]:
    """Describe a fit, which starts with its selection, seconds and peak GiB."""
    return [cells, view, where, f"{fit[1]:.1f}", f"{fit[2]:.2f}", result]


def markers(fit: Sequence[Any]) -> str:
    """Say how many of the planted markers a fit selected."""
    found = [f"{np.sum(np.less(kept, len(kept)))} of {len(kept)}" for kept in fit[0]]
    return f"finds {' and '.join(found)} markers"


def likeness(fit: Sequence[Any], expected: Sequence[Any]) -> str:
    """Say whether two fits selected alike."""
    return "the same features" if fit[0] == expected[0] else "other features"


def planted(n: int) -> list[list[str]]:
    """Fit planted cells from disk."""
    with tempfile.TemporaryDirectory() as folder:
        write_store(path := Path(folder), planted_cells(n))
        fit = in_fresh_process(fit_store, path, N_MARKERS)
        return [row("Planted", describe_store(path), "from disk", fit, markers(fit))]


def loaded(n: int) -> list[list[str]]:
    """Fit CITE-seq counts in memory and lazily, in turns, and keep the best time of each."""
    with tempfile.TemporaryDirectory() as folder:
        write_store(path := Path(folder), [cite_seq(n)])
        stored, view = open_store(path), describe_store(path)
        held = [array.compute() for array in stored]
        ways = {"in memory": held, "Dask, in memory": [lazily(X, 5000).persist() for X in held]}
        ways["from disk"], fits = stored, {}
        for way in [*ways] * 2:
            selector, seconds = timed(CDMAFS([200, 5]).fit, ways[way])
            fits.setdefault(way, []).append((seconds, [list(kept) for kept in selector.selected_]))
        reading = 3 * min(
            timed(stored[0].map_blocks(_nothing, meta=np.empty(0)).compute)[1] for _ in "ab"
        )
    best = {way: min(own)[::-1] for way, own in fits.items()}
    rows = [
        [way, f"{fit[1]:.1f}", "", likeness(fit, best["in memory"])] for way, fit in best.items()
    ]
    rows.append(["three reads from disk, and no fit", f"{reading:.1f}", "", ""])
    return [["CITE-seq", view, *own] for own in rows]


def _nothing(_: Any) -> np.ndarray:
    return np.zeros((1, 1))


def real(n: int) -> list[list[str]]:
    """Fit CITE-seq counts on local threads, and on a cluster whose workers keep dying."""
    with tempfile.TemporaryDirectory() as folder:
        write_store(path := Path(folder), [cite_seq(n)])
        here = in_fresh_process(fit_store, path, [200, 5])
        there = in_fresh_process(fit_on_cluster, path, [200, 5])
        outcome = f"{there[3]} workers killed; {likeness(there, here)}; {there[4]} tasks left"
        return [
            row("CITE-seq", describe_store(path), "from disk", here),
            row("CITE-seq", "the same", f"2 workers of {WORKER_GIB} GiB", there, outcome),
        ]


def fit_generated(n: int) -> tuple[list[Any], float, float]:
    """Fit cells that are drawn as they are read."""
    selector, seconds = timed(CDMAFS(N_MARKERS[0]).fit, generated_cells(n))
    return selector.selected_, seconds, peak_gib()


def generated(n: int) -> list[list[str]]:
    """Fit two sizes, which shows the memory that each further cell takes."""
    small, large = (in_fresh_process(fit_generated, size) for size in (n // 10, n))
    growth = f"{(large[2] - small[2]) * 2**30 / (n - n // 10):.0f} bytes for each further cell"
    return [
        row("Generated", f"{n // 10:,} x 1,000", "threads", small, markers(small)),
        row("Generated", f"{n:,} x 1,000", "threads", large, f"{markers(large)}; {growth}"),
    ]


def thirds(name: str) -> list[str]:
    """Score panels that were designed on all cells, and on a covering sample of a third."""
    views, types = load(name, "omics", "Y")
    views, types = (
        [sparse.csr_array(v, dtype=float) for v in views],
        np.unique(types, return_inverse=True)[1],
    )

    def design(share: float, seed: int, views: list[Any], _: Any, sizes: Any) -> list[Any]:
        with mock.patch("cdmafs._input.views.MOST_SAMPLES", round(share * views[0].shape[0])):
            fits = CDMAFS.panel(random_state=seed).fit_budgets(views, [[d, 1] for d in sizes])
        return [fit.selected_[0] for fit in fits]

    scores = [
        np.mean([panel_score(views, types, partial(design, share, s))[0] for s in range(3)], axis=0)
        for share in (1, 1 / 3)
    ]
    return [name, *(" / ".join(f"{score:.1f}" for score in own) for own in scores)]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["thirds", "loaded", "real", "planted", "generated"])
    warnings.simplefilter("ignore")
    cache = Cache("lazy", quick=options.quick)
    if "thirds" in options.only and not options.quick:
        rows = [cache.get("thirds", partial(thirds, "snare_cortex"))]
        print_table("Panels of 15 / 30 / 100 genes", ["Set", "All cells", "A third"], rows)
    studies = {
        "loaded": partial(loaded, 100_000),
        "real": partial(real, 150_000),
        "planted": partial(planted, 1_000_000),
        "generated": partial(generated, 10_000_000),
    }
    if options.quick:
        studies = {"planted": partial(planted, 1000)}
    rows = (one for key in options.only if key in studies for one in cache.get(key, studies[key]))
    print_table("Large fits", ["Cells", "RNA view", "Where", "Seconds", "Peak GiB", "Result"], rows)


if __name__ == "__main__":
    main()
