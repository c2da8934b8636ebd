"""How many threads this process may run, beside the pools of other libraries."""

import ctypes
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import joblib
import psutil
import threadpoolctl
from threadpoolctl import LibController

from cdmafs._kernels import job
from cdmafs._system.limits import cpu_quotas

_BINDING_SETTINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
# Linux sets this among a process's flags from its fork until it runs another program.
_FORKED_WITHOUT_EXEC = 0x40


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


def count_threads(requested: int | None = None) -> int:
    """Return the number of threads to use: by default, as many as this process may."""
    # GCC's OpenMP runtime hangs in a child that is forked after any parallel region in its parent.
    if is_forked() or not job.HAS_OPENMP:
        return 1
    if requested is None:
        cpus, limit = openmp_binding()
        requested = _setting("OMP_NUM_THREADS")
        requested = requested or min([len(cpus) or joblib.cpu_count(), *cpu_quotas()])
        # A limit below the runtime's own default comes from threadpoolctl, or the like.
        if limit < (_FIRST_SETTING or len(cpus) or job.openmp_limits()[1]):
            requested = min(requested, limit)
    return min(requested, _setting("OMP_THREAD_LIMIT") or requested, job.MOST_THREADS)


def openmp_binding() -> tuple[set[int], int]:
    """Return the CPUs that OpenMP binds its threads to, if it does, and its limit on threads.

    The first runtime to load then ties the main thread to one CPU. Later runtimes, and new
    threads, take that for all there is. The first one's places still list the rest.
    """
    found: list[tuple[set[int], int]] = [(set(), job.openmp_limits()[0])]
    is_bound = psutil.LINUX and any(map(os.environ.get, _BINDING_SETTINGS))
    for runtime in loaded_libraries("openmp") if is_bound else ():
        with suppress(AttributeError):  # places came with OpenMP 4.5
            library, cpus = runtime.dynlib, set()
            for place in range(library.omp_get_num_places()):
                ids = (ctypes.c_int * library.omp_get_place_num_procs(place))()
                library.omp_get_place_proc_ids(place, ids)
                cpus.update(ids)
            found.append((cpus, runtime.get_num_threads()))
    return max(found, key=lambda binding: len(binding[0]))


def set_up_thread(cpus: set[int], *libraries: LibController) -> None:
    """Let a new thread run on these CPUs, if there are any, and limit these libraries in it."""
    if cpus:
        with suppress(OSError):  # the job may have lost them since
            os.sched_setaffinity(0, cpus)
    for library in libraries:
        library.set_num_threads(1)


@contextmanager
def serial_blas(*, is_helper: bool = False) -> Iterator[None]:
    """Limit BLAS to one thread, and wait while it has as many callers as it is built for.

    Each of our threads calls it, and threads of its own would change how sums are rounded.
    A limit that belongs to the process is restored by the last Python thread to leave.
    A helper works for a call that already has its turn, so it must not wait for another.
    """
    state, libraries = _state, loaded_libraries("blas")
    own = [library for library in libraries if _limits_each_thread(library)]
    with ExitStack() as undo:
        if not is_helper and threading.get_ident() not in state.users:
            undo.enter_context(state.turns)
        with state.lock:
            state.users.append(threading.get_ident())
            undo.callback(state.leave, threading.get_ident())
            for library in libraries:
                _limit(library, undo if library in own else state.undo)
            cpus = openmp_binding()[0]
            cpus = cpus if len(cpus) > job.openmp_limits()[1] else set()
            if (setup := (cpus, *own)) != state.thread_setup:  # of the kernels' threads
                state.thread_setup = setup
                job.set_thread_setup(partial(set_up_thread, cpus, *own))
        with safe_after_fork():
            yield


@contextmanager
def safe_after_fork() -> Iterator[None]:
    """In a forked process, keep every OpenMP runtime from waking threads that it no longer has."""
    with ExitStack() as undo:
        for runtime in loaded_libraries("openmp") if is_forked() else ():
            _limit(runtime, undo)
        yield


def is_forked() -> bool:
    """Tell whether this process is a fork, which has lost any thread pool of its parent's."""
    return _state.is_fork and not _is_idle_server(os.getppid())


def loaded_libraries(user_api: str) -> list[LibController]:
    """Return the controllers of "blas" or of "openmp"."""
    # Looking for them takes milliseconds, and a new one comes only with a new module.
    return [one for one in _find_libraries(len(sys.modules)) if one.user_api == user_api]


@lru_cache(maxsize=1)
def _find_libraries(n_modules: int) -> list[LibController]:
    return threadpoolctl.ThreadpoolController().lib_controllers


def _limits_each_thread(library: LibController) -> bool:
    if library.internal_api == "mkl":  # older threadpoolctl sets MKL's limit for the process
        return tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 7)
    return getattr(library, "threading_layer", None) == "openmp"


def _limit(library: LibController, undo: ExitStack) -> None:
    """Hold a library to one thread, until the stack is closed."""

    def set_limit(count: int) -> None:
        # Recent threadpoolctl ignores all Python threads but the first to set a limit.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)

    if (former := library.get_num_threads()) != 1:
        undo.callback(set_limit, former)
        set_limit(1)


def _setting(name: str) -> int:
    first = os.environ.get(name, "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0


def _is_idle_server(pid: int) -> bool:
    """Tell a fork server of multiprocessing that has started no threads in importing its module."""
    with suppress(OSError):
        is_server = b"multiprocessing.forkserver" in Path(f"/proc/{pid}/cmdline").read_bytes()
        names = [path.read_bytes() for path in Path(f"/proc/{pid}/task").glob("*/comm")]
        # Importing pyarrow starts a thread of its allocator, which is safe to fork.
        is_idle = sum(not name.startswith(b"jemalloc") for name in names) == 1
        return is_server and is_idle and not _was_forked(pid)
    return False


def _was_forked(pid: int) -> bool:
    with suppress(OSError, IndexError, ValueError):
        # The flags are the seventh field after the name. Some sandboxes report none.
        if flags := int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[6]):
            return bool(flags & _FORKED_WITHOUT_EXEC)
    is_child = pid == os.getpid() and multiprocessing.parent_process() is not None
    return is_child and multiprocessing.get_start_method(allow_none=True) in (None, "fork")


class _State:
    """What the threads of this process share."""

    def __init__(self, *, is_fork: bool) -> None:
        self.is_fork, self.lock, self.undo = is_fork, threading.Lock(), ExitStack()
        self.turns = threading.Semaphore(job.MOST_THREADS)
        self.users: list[int] = []  # the thread of each open `serial_blas`
        self.thread_setup: tuple[Any, ...] = (set(),)

    def leave(self, thread: int) -> None:
        with self.lock:
            self.users.remove(thread)
            if not self.users:
                self.undo.close()


def _after_fork() -> None:
    global _state
    _state = _State(is_fork=True)  # another thread may have held the lock


_state = _State(is_fork=_was_forked(os.getpid()))
_FIRST_SETTING = _setting("OMP_NUM_THREADS")  # which the runtime read as it loaded
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
