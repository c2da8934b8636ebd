"""Choose between the exact and the approximate algorithm, by size and by memory."""

import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from scipy import sparse

from cdmafs._algorithms import Approximate
from cdmafs._diffusion import COLUMNS_PER_BATCH
from cdmafs._embedding import PANEL_WIDTH
from cdmafs._input.matrices import precision_of
from cdmafs._input.views import Dataset
from cdmafs._inverted_file import require_index
from cdmafs._settings import GraphSettings
from cdmafs._tiling import MAX_TASKS

# Above this many samples, "auto" leaves the exact algorithm even where it would fit.
MOST_EXACT_SAMPLES = 20_000

# Peak bytes for each of the fused graph's links, through the copies that build and cut it.
_BYTES_PER_LINK = 80
_COPIES = 3  # of the view that is being aligned
_CGROUP_FILES = (
    ("memory.max", "memory.current", "memory.stat"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
)


def choose_algorithm(
    requested: str,
    dataset: Dataset,
    scalings: Sequence[str | None],
    settings: GraphSettings | None,
    n_threads: int,
) -> str:
    """Return "exact" or "approximate", or refuse at once a fit that cannot finish.

    `settings` is None where the caller supplies the graph, and no neighbours are needed.
    """
    cells = []
    for view, scaling in zip(dataset.views, scalings, strict=True):
        n_rows, width = view.values.shape
        cells.append(n_rows * width)
        if sparse.issparse(view.values) and scaling == "standard":
            task = f'Making view {view.name!r} dense for scaling="standard"'
            require_bytes(_COPIES * 4 * cells[-1], task, "Choose another scaling.")
        elif sparse.issparse(view.values):
            # A packed sparse entry carries indices and run bounds: about four values' room.
            cells[-1] = 4 * view.values.nnz
    if requested != "approximate":
        needed, available = exact_bytes(dataset, cells, settings, n_threads), available_bytes()
        is_small = dataset.n_samples <= MOST_EXACT_SAMPLES
        if needed <= available and (requested == "exact" or is_small):
            return "exact"
        if requested == "exact" or (needed > available and not _has_index(settings)):
            raise MemoryError(
                f"An exact fit of {dataset.n_samples:,} samples needs about {needed / 2**30:,.1f} "
                f"GiB of memory, but {available / 2**30:,.1f} GiB is available. Set "
                "algorithm=\"approximate\", which needs the 'approximate' extra."
            )
    if settings is not None:
        require_index()
        n, k = dataset.n_samples, settings.n_fused_neighbors
        if Approximate.lists_all_links(n, k):
            require_bytes(n * k * _BYTES_PER_LINK, "The fused graph", "Lower n_fused_neighbors.")
    return "approximate"


def exact_bytes(
    dataset: Dataset, cells: Sequence[int], settings: GraphSettings | None, n_threads: int
) -> float:
    """Estimate the memory that an exact fit takes beyond its input, for views of these sizes."""
    n, views = dataset.n_samples, [view.values for view in dataset.views]
    itemsize = max(precision_of(values).itemsize for values in views)
    held = (sum(cells) + _COPIES * max(cells)) * itemsize
    sums = MAX_TASKS * (n + max(values.shape[1] for values in views)) * 8
    if settings is None:
        return held + sums
    search = 2 * n_threads * n * settings.n_neighbors * 16
    if len(views) > 2:
        status = len(views) * n + n_threads * (len(views) + 2) * PANEL_WIDTH
    else:
        status = min(n, COLUMNS_PER_BATCH) + n_threads * (settings.n_steps + 4) * PANEL_WIDTH
    links = n * settings.n_fused_neighbors * _BYTES_PER_LINK
    return held + links + max(sums, search, status * n * itemsize)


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


def _has_index(settings: GraphSettings | None) -> bool:
    return settings is None or importlib.util.find_spec("faiss") is not None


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
