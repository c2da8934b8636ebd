"""Wait for a Dask cluster's results, but never for a cluster that cannot give them."""

import asyncio
import inspect
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from contextlib import AbstractContextManager, suppress
from typing import Any

from cdmafs._core.extras import import_extra
from cdmafs._system.forks import is_forked

PATIENCE_SECONDS = 120.0
_POLL_SECONDS = 0.5
_ATTEMPTS = 3


def check_client(client: Any) -> None:
    """Refuse anything but an open, blocking client."""
    if not isinstance(client, import_extra("distributed", "fit(client=...)").Client):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
    if client.asynchronous:
        raise ValueError(
            "client is asynchronous, but a fit blocks until it ends. Connect a second client "
            "without asynchronous=True, and call fit outside the event loop."
        )
    if is_inherited():
        raise ConnectionError("The Dask client does not survive a fork. Connect a new one here.")
    _check_connection(client)


def is_inherited() -> bool:
    """Tell whether any client here is a forked copy, without the thread that runs its loop."""
    return is_forked() and not any(thread.name == "IO loop" for thread in threading.enumerate())


def running_workers(client: Any) -> dict[str, int]:
    """Return the thread count of each worker that takes tasks, by its address."""
    _check_connection(client)
    # Recent versions describe only the first few workers, unless they are asked for all.
    lists_some = "n_workers" in inspect.signature(client.scheduler_info).parameters
    info = client.scheduler_info(**({"n_workers": -1} if lists_some else {}))
    return {
        address: worker["nthreads"]
        for address, worker in info.get("workers", {}).items()
        if worker.get("status", "running") == "running"
    }


def gather(
    client: Any,
    submit: Callable[[], Sequence[Any]],
    report: Callable[[int], object] = lambda _: None,
) -> list[Any]:
    """Return the results of the futures that `submit` makes, and leave none of them behind.

    Dask repeats a dead worker's tasks, but gives up on a task that has seen several deaths. It is
    then submitted anew. `report` is told now and then how many results are ready.
    """
    killed = import_extra("distributed", "fit(client=...)").KilledWorker
    for _ in range(_ATTEMPTS - 1):
        with suppress(killed):
            return _attempt(client, submit, report)
    return _attempt(client, submit, report)


def sending_data() -> AbstractContextManager[Any]:
    """Let tasks carry data without a warning. Unlike scattered data, it survives any worker."""
    config = import_extra("dask", "fit(client=...)").config
    return config.set({"distributed.admin.large-graph-warning-threshold": 2**62})


def _attempt(
    client: Any, submit: Callable[[], Sequence[Any]], report: Callable[[int], object]
) -> list[Any]:
    with sending_data():
        futures = submit()
    # `client.gather` takes no time limit, so it runs in the client's loop while this one watches.
    fetching = asyncio.run_coroutine_threadsafe(_fetch(client, futures), client.loop.asyncio_loop)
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
    finally:
        # This also ends the fetch. Cancelling that would log an error for each unfinished future.
        for future in futures:
            future.release()


async def _fetch(client: Any, futures: Sequence[Any]) -> list[Any]:
    return await client.gather(list(futures), asynchronous=True)


def _check_connection(client: Any) -> None:
    if client.status in ("closing", "closed"):
        raise ConnectionError("The Dask client is closed, or has lost its scheduler.")
