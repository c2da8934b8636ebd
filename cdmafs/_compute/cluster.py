"""Run work on a Dask cluster, and never wait for one that cannot answer."""

import asyncio
import inspect
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from typing import Any

from cdmafs._compute.workers import Workers
from cdmafs._core.exceptions import import_extra
from cdmafs._system.pools import count_threads, is_forked, serial_blas

PATIENCE_SECONDS = 120.0
_POLL_SECONDS = 0.5
# Tasks may carry data without a warning. Unlike scattered data, it survives any worker.
_SENDS_DATA = {"distributed.admin.large-graph-warning-threshold": 2**62}
_settings_lock = threading.RLock()


def check_client(client: Any) -> None:
    """Refuse anything but an open, blocking client."""
    if not isinstance(client, import_extra("distributed", "fit(client=...)").Client):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
    if client.asynchronous:
        raise ValueError(
            "client is asynchronous, but a fit blocks until it ends. Connect a second client "
            "without asynchronous=True, and call fit outside the event loop."
        )
    if _is_inherited():
        raise ConnectionError("The Dask client does not survive a fork. Connect a new one here.")
    if client.status in ("closing", "closed"):
        raise ConnectionError("The Dask client is closed, or has lost its scheduler.")


def default_client() -> Any:
    """Return Dask's default client, or None if there is no usable one."""
    with suppress(KeyError, ValueError):
        return None if _is_inherited() else sys.modules["distributed"].default_client()


def _is_inherited() -> bool:
    """Tell whether any client here is a forked copy, without the thread that runs its loop."""
    return is_forked() and not any(thread.name == "IO loop" for thread in threading.enumerate())


def running_workers(client: Any) -> dict[str, int]:
    """Return the thread count of each worker that takes tasks, by its address."""
    check_client(client)
    # Recent versions describe only the first few workers, unless they are asked for all.
    lists_some = "n_workers" in inspect.signature(client.scheduler_info).parameters
    info = client.scheduler_info(**({"n_workers": -1} if lists_some else {}))
    workers = info.get("workers", {}).items()
    return {at: own["nthreads"] for at, own in workers if own.get("status", "running") == "running"}


def gather(client: Any, submit: Callable, report: Callable = int, tries: int = 3) -> list[Any]:
    """Return the results of the futures that `submit` makes, and leave none of them behind.

    Dask repeats a dead worker's tasks, but gives up on a task that has seen several deaths. It is
    then submitted anew. `report` is told now and then how many results are ready.
    """
    with dask_settings(_SENDS_DATA):
        futures = submit()

    async def fetch() -> list[Any]:
        return await client.gather(list(futures), asynchronous=True)

    # `client.gather` takes no time limit, so it runs in the client's loop while this one watches.
    fetching = asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)
    try:
        last_seen = time.monotonic()
        while not wait([fetching], _POLL_SECONDS).done:
            report(sum(future.done() for future in futures))
            if running_workers(client):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > PATIENCE_SECONDS:
                raise TimeoutError(
                    f"The Dask cluster has had no running worker for {PATIENCE_SECONDS:.0f} "
                    "seconds. Start some, or give more memory to those that have paused."
                )
        report(len(futures))
        return fetching.result()
    except import_extra("distributed", "fit(client=...)").KilledWorker:
        if tries == 1:
            raise
    finally:
        # This also ends the fetch. Cancelling that would log an error for each unfinished future.
        for future in futures:
            future.release()
    return gather(client, submit, report, tries - 1)


@contextmanager
def dask_settings(settings: dict[str, Any]) -> Iterator[None]:
    """Change Dask's settings, one thread at a time, or the last to leave would restore wrongly."""
    with _settings_lock, import_extra("dask", "A lazy view").config.set(settings):
        yield


class _Payload:
    """Data for the workers, whose true size Dask needs to place and to spill it."""

    def __init__(self, data: Any, n_bytes: int | None = None) -> None:
        if n_bytes is None:
            buffers: list[pickle.PickleBuffer] = []
            n_bytes = len(pickle.dumps(data, 5, buffer_callback=buffers.append))
            n_bytes += sum(buffer.raw().nbytes for buffer in buffers)
        self.data, self.n_bytes = data, n_bytes

    def __sizeof__(self) -> int:
        return self.n_bytes


class DaskWorkers(Workers):
    """Gives each worker of a cluster one range of a stage's items.

    The data is the result of a task, so the scheduler can make it again if a worker dies. Each
    worker holds it under a key of its own, since Dask drops the spare copies of one key.
    """

    def __init__(self, client: Any, n_threads: int | None) -> None:
        super().__init__(n_threads)
        check_client(client)
        self._client, self._requested = client, n_threads
        self._data: Any = None
        self._source: Any = None
        self._copies: dict[str, Any] = {}

    def map(self, function: Callable, data: Any, n_items: int, *args: Any) -> list[Any]:
        """Call `function` on the cluster. Data stays there until other data is given."""
        client = self._client

        def submit() -> list[Any]:
            threads = self._place(data)
            workers = sorted(threads)[:n_items]
            bounds = [n_items * part // len(workers) for part in range(len(workers) + 1)]
            futures = []
            for worker, items in zip(workers, pairwise(bounds), strict=True):
                there = {"workers": [worker], "allow_other_workers": True, "pure": False}
                if worker not in self._copies:
                    self._copies[worker] = client.submit(_keep, self._source, **there)
                # Dask starts workers with one OpenMP thread, so the count travels with the call.
                n_threads = self._requested or threads[worker]
                # Bound this way, the arguments are not searched by Dask for keys and futures.
                call = partial(_run, function, range(*items), args, n_threads)
                futures.append(client.submit(call, self._copies[worker], **there))
            return futures

        return gather(client, submit)

    def close(self) -> None:
        """Take the data off the cluster."""
        for future in filter(None, [self._source, *self._copies.values()]):
            future.release()
        self._data, self._source, self._copies = None, None, {}

    def _place(self, data: Any) -> dict[str, int]:
        """Send the data unless it is there, and return the running workers' thread counts."""
        held = [self._source, *self._copies.values()]
        if data is not self._data or any(f.status in ("error", "cancelled") for f in held):
            self.close()
            with dask_settings(_SENDS_DATA):
                self._source = self._client.submit(_keep, _Payload(data), pure=False)
            self._data = data
        while not (threads := running_workers(self._client)):
            # An adaptive cluster starts a worker only for a task that waits.
            gather(self._client, lambda: [self._client.submit(int, pure=False)])
        return threads


def _keep(payload: _Payload) -> _Payload:
    return _Payload(payload.data, payload.n_bytes)


def _run(function: Callable, items: range, args: tuple, n_threads: int, payload: _Payload) -> Any:
    with serial_blas(is_helper=True):
        return function(payload.data, items, *args, count_threads(n_threads))
