"""Hold other libraries to one thread, where their pools would compete with ours, or hang."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat

import threadpoolctl
from threadpoolctl import LibController

from cdmafs._kernels import job
from cdmafs._system.cores import bound_cpus, unbind
from cdmafs._system.forks import is_forked
from cdmafs._system.libraries import loaded_libraries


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
