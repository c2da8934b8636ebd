"""Where the kernels run: this process's threads."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import repeat
from typing import Any, TypeVar

import joblib
from threadpoolctl import LibController, ThreadpoolController

from cdmafs._kernels import job

Result = TypeVar("Result")

# The OpenBLAS in SciPy's wheels is built for this many callers at once.
_MAX_THREADS = 64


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


def count_threads(requested: int | None = None) -> int:
    """Return the number of threads to use: by default, as many as this process may."""
    if requested is None:
        setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        requested = (int(setting) if setting.isdigit() else 0) or joblib.cpu_count()
    return 1 if _process.is_forked or not job.HAS_OPENMP else min(requested, _MAX_THREADS)


class _ProcessState:
    def __init__(self, *, is_forked: bool = False) -> None:
        # libgomp hangs in a child that is forked after any parallel region in its parent.
        self.is_forked = is_forked
        self.lock = threading.Lock()
        self.blas_users = 0
        self.blas_limits: list[int] = []


_process = _ProcessState()


def _after_fork() -> None:
    global _process
    _process = _ProcessState(is_forked=True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _blas_libraries() -> tuple[list[LibController], list[LibController]]:
    """Return the libraries whose thread limit belongs to the process, and to each thread."""
    shared: list[LibController] = []
    private: list[LibController] = []
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        layer = getattr(library, "threading_layer", None)
        (private if layer == "openmp" or library.internal_api == "mkl" else shared).append(library)
    return shared, private


def _swap_limits(libraries: list[LibController], limits: Iterable[int]) -> list[int]:
    """Set the libraries' thread limits, and return the former ones."""
    former = [library.get_num_threads() for library in libraries]
    for library, old, new in zip(libraries, former, limits, strict=False):
        if new != old:
            # Recent threadpoolctl ignores all Python threads but the first to set a limit.
            release = getattr(library, "clear_controlling_thread", lambda force: None)
            release(force=True)
            library.set_num_threads(new)
            release(force=True)
    return former


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, since ours each call it, and its own would change the bits.

    A limit that belongs to the process is restored by the last Python thread to leave.
    """
    state, (shared, private) = _process, _blas_libraries()
    with state.lock:
        if state.blas_users == 0:
            state.blas_limits = _swap_limits(shared, repeat(1))
        state.blas_users += 1
        own_limits = _swap_limits(private, repeat(1))
    try:
        yield
    finally:
        with state.lock:
            _swap_limits(private, own_limits)
            state.blas_users -= 1
            if state.blas_users == 0:
                _swap_limits(shared, state.blas_limits)


def runtime_info() -> dict[str, Any]:
    """Report how the kernels run in this process.

    Returns
    -------
    info : dict
        ``simd`` is the form in use, and ``simd_available`` lists those that this CPU runs; the
        environment variable ``CDMAFS_SIMD`` chooses among them. ``openmp`` tells whether the
        kernels were built with threads, and ``n_threads`` is their default count.

    Examples
    --------
    >>> from cdmafs import runtime_info
    >>> runtime_info()["simd"] in ("baseline", "avx2", "avx512")
    True
    """
    return {
        "simd": job.simd_form(),
        "simd_available": list(job.SIMD_FORMS),
        "openmp": job.HAS_OPENMP,
        "n_threads": count_threads(),
    }
