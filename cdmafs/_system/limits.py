"""The memory and the cores that this process may take."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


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


ROOT = Path("/")
_UNKNOWN = OSError, KeyError, ValueError
# For each version: the file of the usage, those of its limits, and the prefix of the statistics
# that take in the groups below.
_MEMORY_FILES = (
    ("memory.current", ("memory.max", "memory.high"), ""),
    ("memory.usage_in_bytes", ("memory.limit_in_bytes",), "total_"),
)
# These count as used, but the kernel gives them up before it refuses memory.
_RECLAIMABLE = ("inactive_file", "active_file", "slab_reclaimable")


def memory_left() -> Iterator[int]:
    """Yield the bytes that are left under each limit on this process."""
    for folder in _folders("memory"):
        for usage, limits, prefix in _MEMORY_FILES:
            with suppress(*_UNKNOWN):
                used, statistics = int((folder / usage).read_text()), {}
                with suppress(*_UNKNOWN):
                    statistics = read_fields(folder / "memory.stat")
                used -= sum(statistics.get(prefix + name, 0) for name in _RECLAIMABLE)
                if "hierarchical_memory_limit" in statistics:  # from groups that cannot be seen
                    yield statistics["hierarchical_memory_limit"] - used
                for name in limits:
                    with suppress(*_UNKNOWN):  # no limit is written as "max"
                        yield int((folder / name).read_text()) - used


def cpu_quotas() -> Iterator[int]:
    """Yield each quota on this process, in cores, rounded up."""
    for folder in _folders("cpu"):
        for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            with suppress(*_UNKNOWN):
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                if int(quota) > 0:
                    yield math.ceil(int(quota) / int(period))


def read_fields(file: Path) -> dict[str, int]:
    """Read the lines of a kernel's file that give a name and a whole number."""
    lines = (line.split() for line in file.read_text().splitlines())
    return {words[0]: int(words[1]) for words in lines if words[1:] and words[1].isdecimal()}


def _folders(controller: str) -> set[Path]:
    """Return the folders of this process's groups and of those above them."""
    # By version 2 and version 1: this process's group, and the mounts as (group shown, place).
    groups = dict.fromkeys(("cgroup2", "cgroup"), PurePosixPath("/"))
    mounts = {
        "cgroup2": [("/", "/sys/fs/cgroup")],
        "cgroup": [("/", f"/sys/fs/cgroup/{controller}")],
    }
    with suppress(*_UNKNOWN):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    with suppress(*_UNKNOWN):
        for line in (ROOT / "proc/self/mountinfo").read_text().splitlines():
            own, _, system = line.partition(" - ")
            kind, *_, options = system.split()
            if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
                mounts[kind].append((own.split()[3], own.split()[4]))
    folders = set()
    for kind, group in groups.items():
        for shown, place in mounts[kind]:
            below = group.relative_to(shown) if group.is_relative_to(shown) else PurePosixPath()
            folders |= {ROOT / place.lstrip("/") / part for part in (below, *below.parents)}
    return folders
