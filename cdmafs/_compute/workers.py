"""Where the kernels run: this process's threads."""

from collections.abc import Callable
from typing import Any, TypeVar

from cdmafs._system.cores import count_threads

Result = TypeVar("Result")


class Workers:
    """Runs a stage's numbered items here. `DaskWorkers` runs them on a cluster."""

    def __init__(self, n_threads: int | None = None) -> None:
        self.n_threads = count_threads(n_threads)

    def map(
        self, function: Callable[..., Result], data: Any, n_items: int, *args: Any
    ) -> list[Result]:
        """Call `function(data, items, *args, n_threads)` on consecutive ranges of items."""
        return [function(data, range(n_items), *args, self.n_threads)]

    def close(self) -> None:
        """Free whatever was kept for later calls of `map`."""
