"""How many threads this process may run, and on which CPUs."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import joblib
from threadpoolctl import LibController

from cdmafs._kernels import job
from cdmafs._system.control_groups import cpu_quotas
from cdmafs._system.forks import is_forked
from cdmafs._system.libraries import loaded_libraries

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
