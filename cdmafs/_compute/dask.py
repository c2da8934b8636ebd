"""Where the kernels run: the workers of a Dask cluster."""

import pickle
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

from cdmafs._compute.cluster import check_client, gather, running_workers, sending_data
from cdmafs._compute.workers import Result, Workers
from cdmafs._system.cores import count_threads
from cdmafs._system.pools import serial_blas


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

    def map(
        self, function: Callable[..., Result], data: Any, n_items: int, *args: Any
    ) -> list[Result]:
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
            with sending_data():
                self._source = self._client.submit(_keep, _Payload(data), pure=False)
            self._data = data
        while not (threads := running_workers(self._client)):
            # An adaptive cluster starts a worker only for a task that waits.
            gather(self._client, lambda: [self._client.submit(int, pure=False)])
        return threads


def _keep(payload: _Payload) -> _Payload:
    return _Payload(payload.data, payload.n_bytes)


def _run(
    function: Callable[..., Any], items: range, args: tuple, n_threads: int, payload: _Payload
) -> Any:
    with serial_blas():
        return function(payload.data, items, *args, count_threads(n_threads))
