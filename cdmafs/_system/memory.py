"""How much memory this process may still take."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cdmafs._system.control_groups import memory_left, read_fields


def require_bytes(needed: float, name: str, cure: str = "Pass fewer samples.") -> None:
    """Refuse a result that the system would grant, and then kill the process for filling."""
    if needed > 2**28 and needed > (available := available_bytes()):
        raise MemoryError(
            f"{name} needs {in_units(needed)} of memory, but {in_units(available)} is available. "
            + cure
        )


def in_units(n_bytes: float) -> str:
    """Write an amount of memory in a unit that shows it."""
    for unit, size in ("GiB", 2**30), ("MiB", 2**20):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{max(n_bytes, 0) / 2**10:,.0f} KiB"


def available_bytes() -> float:
    """Return the memory that this process can still take, as far as the system tells."""
    return min(_limits(), default=float("inf"))


def _limits() -> Iterator[float]:
    unknown = OSError, ValueError, KeyError, AttributeError
    with suppress(*unknown):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(ImportError):
        import psutil

        yield psutil.virtual_memory().available
    if sys.platform != "linux":
        return
    with suppress(*unknown):
        yield read_fields(Path("/proc/meminfo"))["MemAvailable:"] * 1024
    with suppress(*unknown):
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            yield limit - read_fields(Path("/proc/self/status"))["VmSize:"] * 1024
    yield from memory_left()
