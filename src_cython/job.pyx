"""The only use of OpenMP: run numbered tasks on threads, with scratch memory and Ctrl-C."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uintptr_t

from simd cimport widest_form

import math
import os

import numpy as np

cdef extern from * nogil:
    """
    #include <chrono>
    #ifdef _OPENMP
    #define BUILT_WITH_OPENMP 1
    #else
    #define BUILT_WITH_OPENMP 0
    #endif
    static double seconds_now() {
        using namespace std::chrono;
        return duration<double>(steady_clock::now().time_since_epoch()).count();
    }
    """
    bint BUILT_WITH_OPENMP
    double seconds_now()

cdef double POLL_SECONDS = 0.05
CACHE_LINE = 64

HAS_OPENMP = BUILT_WITH_OPENMP
SIMD_FORMS = ("baseline", "avx2", "avx512")[:widest_form() + 1]

# For profiling: each is called with a finished job's name, its count of tasks and its seconds.
observers = []


def simd_form():
    """Name the SIMD form in use: the widest that this CPU has, unless CDMAFS_SIMD names one."""
    name = os.environ.get("CDMAFS_SIMD") or max(SIMD_FORMS, key=SIMD_FORMS.index)
    if name not in SIMD_FORMS:
        raise ValueError(
            f"CDMAFS_SIMD is {name!r}, but this CPU runs only {', '.join(SIMD_FORMS)}. "
            "Name one of those, or unset it."
        )
    return name


def aligned_zeros(shape, dtype):
    """Return zeros that start on a cache line. A vector that straddles two costs twice as much."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(n_bytes + CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % CACHE_LINE:][:n_bytes].view(dtype).reshape(shape)


cdef class Job:
    """Independent tasks that work in one floating type.

    A task writes only to its own part of the output, and the split into tasks never depends on
    the thread count. That is why no result does either.
    """

    def __init__(self, dtype, Py_ssize_t n_tasks, int n_threads):
        self.dtype = np.dtype(dtype)
        self.single = self.dtype == np.float32
        self.form = SIMD_FORMS.index(simd_form())
        self.n_tasks = n_tasks
        self.n_threads = max(1, min(n_threads, n_tasks)) if BUILT_WITH_OPENMP else 1
        self.held = []

    cdef void* hold(self, array, dtype=None) except? NULL:
        """Point at an array's values, converted if need be, for as long as the job lives."""
        array = np.ascontiguousarray(array, self.dtype if dtype is None else dtype)
        if not array.flags.aligned:
            array = array.copy()
        self.held.append(array)
        return <void*> <uintptr_t> array.ctypes.data

    cdef Csr hold_csr(self, matrix) except *:
        return Csr(
            <int64_t*> self.hold(matrix.indptr, np.int64),
            <int32_t*> self.hold(matrix.indices, np.int32),
            self.hold(matrix.data),
        )

    cdef void* allocate(self, Py_ssize_t n_bytes) except NULL:
        """Return zeroed memory that starts on a cache line, and lives as long as the job."""
        return self.hold(aligned_zeros([n_bytes + 1], np.uint8), np.uint8)

    cdef int reserve(self, Py_ssize_t n_bytes) except -1:
        """Give each thread zeroed scratch memory, on cache lines of its own."""
        self.scratch_bytes = (n_bytes // CACHE_LINE + 1) * CACHE_LINE
        self.scratch = <char*> self.allocate(self.n_threads * self.scratch_bytes)
        return 0

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        """Do one task in float32."""

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        """Do one task in float64."""

    cdef bint interrupted(self, int thread) noexcept nogil:
        """Tell a long task to give up. Only the calling thread can see Python's signals."""
        if thread == 0 and not self.stopped and seconds_now() > self.next_poll:
            self.next_poll = seconds_now() + POLL_SECONDS
            poll_signals(self)
        return self.stopped

    cdef int execute(self) except -1:
        cdef Py_ssize_t task
        cdef double start = seconds_now()
        self.next_poll = start + POLL_SECONDS
        with nogil:
            # One thread stays out of the OpenMP runtime, which is not safe in a forked child.
            if self.n_threads == 1:
                for task in range(self.n_tasks):
                    run_task(self, task, 0)
            else:
                for task in prange(self.n_tasks, schedule="dynamic", num_threads=self.n_threads):
                    run_task(self, task, threadid())
        if self.stopped:
            raise self.interruption
        for observe in observers:
            observe(type(self).__name__, self.n_tasks, seconds_now() - start)
        return 0


cdef void run_task(Job job, Py_ssize_t task, int thread) noexcept nogil:
    cdef char* scratch = job.scratch + thread * job.scratch_bytes
    if job.interrupted(thread):
        return
    if job.single:
        job.run_single(task, thread, <float*> scratch)
    else:
        job.run_double(task, thread, <double*> scratch)


cdef void poll_signals(Job job) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        job.interruption = error
        job.stopped = True
