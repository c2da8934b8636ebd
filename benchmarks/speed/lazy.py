"""Measure fits of views that stay on disk: time, memory, and agreement with fits in memory.

The stores take about 4 GB in the temporary folder while it runs.
"""

import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np
import zarr
from distributed import Client, LocalCluster

from benchmarks.speed.atlas import N_MARKERS, open_store, planted_cells, write_store
from benchmarks.speed.inputs import cite_seq
from benchmarks.support.cache import Cache
from benchmarks.support.datasets import load
from benchmarks.support.isolated import in_fresh_process, peak_gib, timed
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS
from cdmafs._core.progress import Progress
from tests.lazy_views import LOOPBACK, lazily

WORKER_GIB = 0.8


def fit_store(path: Path, budgets: Any) -> tuple[list[list[int]], float, float]:
    """Return the selection, the seconds and this process's peak GiB."""
    selector, seconds = timed(CDMAFS(budgets).fit, open_store(path))
    return [kept.tolist() for kept in selector.selected_], seconds, peak_gib()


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


def planted(n: int) -> list[list[str]]:
    """Fit planted cells on local threads."""
    with tempfile.TemporaryDirectory() as folder:
        write_store(path := Path(folder), planted_cells(n))
        selected, seconds, peak = in_fresh_process(fit_store, path, N_MARKERS)
        found = [f"{np.sum(np.less(kept, len(kept)))} of {len(kept)}" for kept in selected]
        outcome = f"finds {' and '.join(found)} markers"
        return [
            ["Planted", describe_store(path), "threads", f"{seconds:.0f}", f"{peak:.2f}", outcome]
        ]


def real(n: int) -> list[list[str]]:
    """Fit CITE-seq counts on local threads, and on a cluster whose workers keep dying."""
    with tempfile.TemporaryDirectory() as folder:
        write_store(path := Path(folder), [cite_seq(n)])
        expected, seconds, peak = in_fresh_process(fit_store, path, [200, 5])
        here = ["CITE-seq", describe_store(path), "threads", f"{seconds:.0f}", f"{peak:.2f}", ""]
        selected, seconds, peak, kills, left = in_fresh_process(fit_on_cluster, path, [200, 5])
    same = "the same" if selected == expected else "other"
    outcome = f"{kills} workers killed; {same} features; {left} tasks left"
    place = f"2 workers of {WORKER_GIB} GiB"
    return [here, ["CITE-seq", "the same", place, f"{seconds:.0f}", f"{peak:.2f}", outcome]]


def nearness(name: str, views: list[Any]) -> list[str]:
    """Compare a lazy fit with one in memory, with other chunks, and with another seed."""
    expected, reseeded = (CDMAFS(random_state=seed).fit(views) for seed in (0, 1))
    lazy, rechunked = (
        CDMAFS().fit([lazily(view, size) for view in views]) for size in (1000, 3333)
    )

    def shared(first: CDMAFS, second: CDMAFS) -> str:
        pairs = zip(first.selected_, second.selected_, strict=True)
        return ", ".join(f"{np.isin(a, b).mean():.0%}" for a, b in pairs)

    ratios = ", ".join(f"{ratio:.1%}" for ratio in lazy.alignment_ / expected.alignment_)
    return [
        name,
        shared(lazy, expected),
        ratios,
        shared(rechunked, lazy),
        shared(reseeded, expected),
    ]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["nearness", "real", "planted"])
    warnings.simplefilter("ignore")
    cache = Cache("lazy", quick=options.quick)
    sets = {
        "hdigit": lambda: load("hdigit")[0],
        "snare_cortex": lambda: load("snare_cortex", "omics")[0],
        "CITE-seq, 10,000 cells": partial(cite_seq, 10_000),
        "CITE-seq, 50,000 cells": partial(cite_seq, 50_000),
    }

    def compare(name: str) -> list[str]:
        return cache.get(name, lambda: nearness(name, sets[name]()))

    def costs() -> Iterator[list[str]]:
        if "real" in options.only and not options.quick:
            yield from cache.get("real", partial(real, 150_000))
        if "planted" in options.only:
            yield from cache.get("planted", partial(planted, 4500 if options.quick else 1_000_000))

    if "nearness" in options.only and not options.quick:
        header = [
            "Set",
            "Lazy and in memory",
            "Alignment kept",
            "Two chunk sizes",
            "Two seeds, in memory",
        ]
        print_table("Features in common, by view", header, map(compare, sets))
    header = ["Cells", "RNA view", "Where", "Seconds", "Peak GiB", "Result"]
    print_table("Fits from a zarr store", header, costs())


if __name__ == "__main__":
    main()
