"""The memory and the cores that this process may take.

psutil does not read control groups, and joblib reads only a container's own. A batch job's limits
are further down the tree, so they are read here.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

ROOT = Path("/")
# For version 2 and version 1: the files of a limit and of the usage, and the prefix of the
# statistics that take in the groups below.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# These count as used, but the kernel gives them up before it refuses memory.
_RECLAIMABLE = ("inactive_file", "active_file", "slab_reclaimable")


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
    """Return the memory that is left under the system, ``ulimit -v`` and every control group."""
    left, process = [psutil.virtual_memory().available], psutil.Process()
    if psutil.LINUX and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        left.append(limit - process.memory_info().vms)
    for folder in _control_groups("memory"):
        words = _read(folder / "memory.stat")
        statistics = dict(zip(words[::2], words[1::2], strict=False))
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            with suppress(ValueError):  # a file is absent, or says "max"
                limit, used = map(int, _read(folder / limit_file, folder / usage_file))
                limit = min(limit, int(statistics.get("hierarchical_memory_limit", limit)))
                cache = sum(int(statistics.get(prefix + name, 0)) for name in _RECLAIMABLE)
                left.append(limit - used + cache)
    return min(left)


def cpu_quotas() -> Iterator[int]:
    """Yield each quota on this process, in cores, rounded up."""
    files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    for folder in _control_groups("cpu"):
        with suppress(ValueError):
            quota, period = map(int, _read(*map(folder.joinpath, files)))
            if quota > 0:
                yield math.ceil(quota / period)


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups and of those above them."""
    for line in _read(ROOT / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # version 2 names none
            top = ROOT / "sys/fs/cgroup" / (controllers and controller)
            group = PurePosixPath(path.lstrip("/"))
            yield from (top / part for part in (group, *group.parents))


def _read(*files: Path) -> list[str]:
    words = []
    for file in files:
        with suppress(OSError):
            words += file.read_text().split()
    return words
