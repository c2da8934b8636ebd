"""Where the kernels run: the workers of a Dask cluster."""

import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from cdmafs._compute.workers import Result, Workers, count_threads, serial_blas
from cdmafs._core.extras import import_extra

_ATTEMPTS = 4
_WAIT_SECONDS = 60


@dataclass
class _Shared:
    data: Any
    future: Any = None


class DaskWorkers(Workers):
    """Gives each worker of a cluster one range of a stage's items."""

    def __init__(self, client: Any, n_threads: int | None) -> None:
        super().__init__(n_threads)
        self._distributed = import_extra("distributed", "fit(client=...)")
        if not isinstance(client, self._distributed.Client):
            raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
        self._client = client
        self._requested = n_threads

    def share(self, data: Any) -> _Shared:
        """Return a handle to data that goes to the workers when they first need it."""
        return _Shared(data)

    def map(
        self, function: Callable[..., Result], shared: _Shared, n_items: int, *args: Any
    ) -> list[Result]:
        """Call `function` on the cluster. If a worker's death loses the data, send it again."""
        lost = CancelledError, OSError, self._distributed.KilledWorker
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._attempt(function, shared, n_items, args)
            except lost:
                shared.future = None
                # The scheduler needs a moment to learn who is gone.
                time.sleep(0.5)
        return self._attempt(function, shared, n_items, args)

    def _attempt(
        self, function: Callable[..., Result], shared: _Shared, n_items: int, args: tuple
    ) -> list[Result]:
        client = self._client
        while not (threads := client.nthreads()):
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        if shared.future is None:
            [shared.future] = client.scatter([shared.data], broadcast=True, hash=False)
        workers = sorted(threads)[:n_items]
        bounds = [n_items * part // len(workers) for part in range(len(workers) + 1)]
        futures = [
            client.submit(
                _run,
                # Dask starts workers with one OpenMP thread, so the count travels with the call.
                _Call(function, range(*items), args, self._requested or threads[worker]),
                shared.future,
                workers=[worker],
                allow_other_workers=True,
                pure=False,
            )
            for worker, items in zip(workers, pairwise(bounds), strict=True)
        ]
        return client.gather(futures)


@dataclass(frozen=True)
class _Call:
    function: Callable[..., Any]
    items: range
    args: tuple
    n_threads: int


def _run(call: _Call, data: Any) -> Any:
    with serial_blas():
        return call.function(data, call.items, *call.args, count_threads(call.n_threads))
