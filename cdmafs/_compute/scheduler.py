"""Run one pass over a large view, on this process's threads or on a cluster."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

from cdmafs._compute.cluster import check_client, gather, is_inherited
from cdmafs._compute.threads import map_threads, thread_pool
from cdmafs._core.extras import import_extra
from cdmafs._core.progress import Progress


@dataclass(frozen=True)
class Scheduler:
    """Where a view's passes run, and whether they show their progress."""

    n_threads: int
    client: Any = None  # None takes Dask's default client, if there is one
    verbose: bool = False
    label: str = ""
    is_local: bool = False  # an open file cannot be sent to a worker

    def map(
        self, function: Callable[[Any], Any], parts: Sequence[Any], title: str
    ) -> Iterator[Any]:
        """Yield the function's result for each part, from this process's threads."""
        with self._progress(len(parts), title) as progress:
            for result in map_threads(function, parts, self.n_threads):
                progress.update()
                yield result

    def compute(self, results: Sequence[Any], title: str) -> Sequence[Any]:
        """Return the values of some delayed objects."""
        client = None if self.is_local else self.client or _default_client()
        with self._progress(len(results), title) as progress:
            if client is None:
                with thread_pool(self.n_threads) as pool:
                    return _compute_here(results, pool, progress)
            check_client(client)
            submit = partial(client.compute, results, optimize_graph=False)
            return gather(client, submit, lambda done: progress.update(done - progress.n))

    def _progress(self, n_parts: int, title: str) -> Progress:
        progress = Progress(n_parts, verbose=self.verbose, unit="part")
        progress.set_description(f"{self.label}: {title}")
        return progress


def _compute_here(results: Sequence[Any], pool: Executor, progress: Progress) -> Sequence[Any]:
    keys = {result.key for result in results}

    def count(key: Any, *_: Any) -> None:
        progress.update(key in keys)

    return import_extra("dask", "A lazy view").compute(
        *results,
        scheduler="threads",
        pool=pool,
        optimize_graph=False,
        callbacks=[(None, None, None, count, None)],
    )


def _default_client() -> Any:
    try:
        return None if is_inherited() else sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None
