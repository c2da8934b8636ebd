"""How many threads this process may run, beside the pools of other libraries."""

import ctypes
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import repeat
from pathlib import Path
from typing import Any

import joblib
import threadpoolctl
from threadpoolctl import LibController, ThreadpoolController

from cdmafs._kernels import job
from cdmafs._system.limits import cpu_quotas

_BINDING_SETTINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")


def count_threads(requested: int | None = None) -> int:
    """Return the number of threads to use: by default, as many as this process may."""
    # GCC's OpenMP runtime hangs in a child that is forked after any parallel region in its parent.
    if is_forked() or not job.HAS_OPENMP:
        return 1
    count = _default_count() if requested is None else requested
    return min(count, _setting("OMP_THREAD_LIMIT") or count, job.MOST_THREADS)


def bound_cpus() -> set[int]:
    """Return the CPUs that OpenMP binds its threads to, or none if it does not.

    The first runtime to load then ties the main thread to one CPU. Later runtimes, and new
    threads, take that for all there is. The first one's places still list the rest.
    """
    return max((cpus for cpus, _ in _bindings()), key=len, default=set())


def unbind(cpus: set[int]) -> None:
    """Let the calling thread run on any of these CPUs, if there are any."""
    if cpus:
        with suppress(OSError):  # the job may have lost them since
            os.sched_setaffinity(0, cpus)


def _default_count() -> int:
    cpus, first = max(_bindings(), key=lambda binding: len(binding[0]), default=(set(), None))
    limit, n_seen = job.openmp_limits()
    if cpus and first is not None:
        limit, n_seen = first.get_num_threads(), len(cpus)
    count = _setting("OMP_NUM_THREADS") or min([len(cpus) or joblib.cpu_count(), *cpu_quotas()])
    # A limit below the runtime's own default comes from threadpoolctl, or the like.
    return min(count, limit) if limit < (_FIRST_SETTING or n_seen) else count


def _setting(name: str) -> int:
    first = os.environ.get(name, "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0


_FIRST_SETTING = _setting("OMP_NUM_THREADS")  # which the runtime read as it loaded


def _bindings() -> Iterator[tuple[set[int], LibController]]:
    if not hasattr(os, "sched_setaffinity") or not any(map(os.environ.get, _BINDING_SETTINGS)):
        return
    for runtime in loaded_libraries("openmp"):
        with suppress(AttributeError):  # places came with OpenMP 4.5
            library, cpus = runtime.dynlib, set()
            for place in range(library.omp_get_num_places()):
                ids = (ctypes.c_int * library.omp_get_place_num_procs(place))()
                library.omp_get_place_proc_ids(place, ids)
                cpus.update(ids)
            yield cpus, runtime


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


# Linux sets this among a process's flags from its fork until it runs another program.
_FORKED_WITHOUT_EXEC = 0x40


def is_forked() -> bool:
    """Tell whether this process is a fork, made before or after this package was imported."""
    is_fork = _WAS_FORKED or os.getpid() != _FIRST_PID
    return is_fork and not _is_from_idle_server(os.getppid())


def _is_from_idle_server(parent: int) -> bool:
    """Tell whether the parent is a fork server of multiprocessing that has started no threads.

    It imports the main module, which may have run OpenMP. If not, its forks lose no pool.
    """
    with suppress(OSError, IndexError, ValueError):
        is_server = b"multiprocessing.forkserver" in Path(f"/proc/{parent}/cmdline").read_bytes()
        names = [path.read_bytes() for path in Path(f"/proc/{parent}/task").glob("*/comm")]
        # Importing pyarrow starts a thread of its allocator, which is safe to fork.
        is_idle = sum(not name.startswith(b"jemalloc") for name in names) == 1
        return is_server and is_idle and not _flags(parent) & _FORKED_WITHOUT_EXEC
    return False


def _flags(process: int | str) -> int:
    # They are the seventh field after the name, which may hold any character.
    return int(Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[6])


def _was_forked() -> bool:
    with suppress(OSError, IndexError, ValueError):
        if flags := _flags("self"):  # some sandboxes report none
            return bool(flags & _FORKED_WITHOUT_EXEC)
    is_child = multiprocessing.parent_process() is not None
    return is_child and multiprocessing.get_start_method(allow_none=True) in (None, "fork")


_FIRST_PID, _WAS_FORKED = os.getpid(), _was_forked()


def loaded_libraries(user_api: str) -> list[LibController]:
    """Return the controllers of "blas" or of "openmp"."""
    # Looking for them takes milliseconds, and a new one comes only with a new module.
    return [one for one in _find(len(sys.modules)) if one.user_api == user_api]


@lru_cache(maxsize=1)
def _find(n_modules: int) -> list[LibController]:
    return ThreadpoolController().lib_controllers


@dataclass
class _ProcessState:
    lock: threading.Lock = field(default_factory=threading.Lock)
    n_users: int = 0
    # By file: each library whose limit belongs to the process, and the limit to restore.
    former: dict[str, tuple[LibController, int]] = field(default_factory=dict)
    team_setup: tuple[list[str], set[int]] = field(default_factory=lambda: ([], set()))


_process = _ProcessState()


def _after_fork() -> None:
    global _process
    _process = _ProcessState()  # another thread may have held the lock


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread.

    Each of our threads calls it, and threads of its own would change how sums are rounded.
    A limit that belongs to the process is restored by the last Python thread to leave.
    """
    state, libraries = _process, loaded_libraries("blas")
    private = [library for library in libraries if _limits_each_thread(library)]
    with state.lock:
        for library in libraries:
            if library not in private and library.filepath not in state.former:
                state.former[library.filepath] = library, _swap_limits([library], [1])[0]
        state.n_users += 1
        own_limits = _swap_limits(private, repeat(1))
        _prepare_teams(state, private)
    try:
        with safe_after_fork():
            yield
    finally:
        with state.lock:
            _swap_limits(private, own_limits)
            state.n_users -= 1
            while state.n_users == 0 and state.former:
                library, limit = state.former.popitem()[1]
                _swap_limits([library], [limit])


@contextmanager
def safe_after_fork() -> Iterator[None]:
    """In a forked process, keep every OpenMP runtime from waking threads that it no longer has."""
    runtimes = loaded_libraries("openmp") if is_forked() else []
    former = _swap_limits(runtimes, repeat(1))
    try:
        yield
    finally:
        _swap_limits(runtimes, former)


def _limits_each_thread(library: LibController) -> bool:
    if library.internal_api == "mkl":  # older threadpoolctl sets MKL's limit for the process
        return tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 7)
    return getattr(library, "threading_layer", None) == "openmp"


def _prepare_teams(state: _ProcessState, private: list[LibController]) -> None:
    """Tell the kernels' threads to limit these libraries too, and which CPUs they may use."""
    cpus = bound_cpus()
    cpus = cpus if len(cpus) > job.openmp_limits()[1] else set()
    if (setup := ([library.filepath for library in private], cpus)) != state.team_setup:
        state.team_setup = setup
        job.set_thread_setup(partial(_set_up_thread, private, cpus))


def _set_up_thread(private: list[LibController], cpus: set[int]) -> None:
    unbind(cpus)
    for library in private:
        library.set_num_threads(1)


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
