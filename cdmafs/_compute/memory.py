"""How much memory this process may still take."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUP_FILES = (
    ("memory.max", "memory.current", "memory.stat"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
)


def require_bytes(needed: float, name: str, cure: str = "Pass fewer samples.") -> None:
    """Refuse a result that the system would grant, and then kill the process for filling."""
    if needed > 2**28 and needed > (available := available_bytes()):
        raise MemoryError(
            f"{name} needs {needed / 2**30:,.1f} GiB of memory, but {available / 2**30:,.1f} GiB "
            f"is available. {cure}"
        )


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
        yield _field(Path("/proc/meminfo"), "MemAvailable:") * 1024
    with suppress(*unknown):
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            yield limit - _field(Path("/proc/self/status"), "VmSize:") * 1024
    for folder in _control_groups():
        for names in _CGROUP_FILES:
            limit_file, usage_file, statistics = (folder / name for name in names)
            with suppress(*unknown):
                used = int(usage_file.read_text()) - _field(statistics, "inactive_file")
                yield int(limit_file.read_text()) - used


def _control_groups() -> Iterator[Path]:
    """Yield the folders that may hold a container's or a batch job's limit."""
    root = Path("/sys/fs/cgroup")
    yield root
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            if line.startswith("0::/"):
                own = Path(line.removeprefix("0::/"))
                yield from (root / group for group in (own, *own.parents))


def _field(file: Path, name: str) -> int:
    words = file.read_text().split()
    return int(words[words.index(name) + 1])
