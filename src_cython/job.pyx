"""The only use of OpenMP: run numbered tasks on threads, with scratch memory and Ctrl-C."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memset

from simd cimport widest_form

import math
import os
import sys

import numpy as np

cdef extern from * nogil:
    """
    #include <chrono>
    #ifdef _OPENMP
    #include <omp.h>
    #define BUILT_WITH_OPENMP 1
    #else
    #define BUILT_WITH_OPENMP 0
    #define omp_get_max_threads() 1
    #define omp_get_num_procs() 1
    #endif
    static thread_local long setup_seen = 0;
    static double seconds_now() {
        using namespace std::chrono;
        return duration<double>(steady_clock::now().time_since_epoch()).count();
    }
    """
    bint BUILT_WITH_OPENMP
    long setup_seen
    int omp_get_max_threads()
    int omp_get_num_procs()
    double seconds_now()

cdef enum:
    ROOM_FOR_THREADS = 64

cdef struct Tally:
    # What one thread did in a job, on a cache line of its own.
    double n_tasks, seconds
    double unused[6]

cdef double POLL_SECONDS = 0.05
CACHE_LINE = 64

HAS_OPENMP = BUILT_WITH_OPENMP
SIMD_FORMS = ("baseline", "avx2", "avx512")[:widest_form() + 1]

# For profiling. If set, it gets each job, its count of tasks and of threads, and runs the tasks.
tracer = None

# The OpenBLAS in NumPy's and SciPy's wheels is built for this many callers at once.
MOST_THREADS = 24 if sys.platform == "win32" else ROOM_FOR_THREADS
cdef int threads_in_use = 0

cdef object thread_setup = None
cdef long setup_number = 0

# A job ends when its last thread does, and a thread that shares its core with another process is
# often not running. So the seconds that jobs save over half their threads go into an account. When
# it is overdrawn, jobs take half the threads for long enough to make the loss a small share.
cdef double MOST_CREDIT = 0.01, PAUSE_PER_LOSS = 50, LONGEST_PAUSE = 2
cdef double credit = MOST_CREDIT, pause_end = 0
cdef int threads_in_pause = 1


def openmp_limits():
    """Return the runtime's limit on this thread's teams, and how many CPUs it knows of."""
    return omp_get_max_threads(), omp_get_num_procs()


def set_thread_setup(function):
    """Have each of the runtime's threads call this function once, before its next task."""
    global thread_setup, setup_number
    thread_setup = function
    setup_number += 1


cpdef int useful_threads(int wanted):
    """Return this count, or fewer while other processes hold up the threads."""
    return min(wanted, threads_in_pause) if seconds_now() < pause_end else wanted


cpdef int claim_threads(int wanted):
    """Return how many threads may start, beside those of concurrent fits: at least one."""
    global threads_in_use
    cdef int granted = max(1, min(wanted, MOST_THREADS - threads_in_use, ROOM_FOR_THREADS))
    threads_in_use += granted
    return granted


cpdef release_threads(int count):
    """Give back what `claim_threads` granted."""
    global threads_in_use
    threads_in_use -= count


cdef void settle_account(Tally* tallies, int team, Py_ssize_t n_tasks, double seconds) noexcept:
    global credit, pause_end, threads_in_pause
    cdef int thread, busiest = 0, half = (team + 1) // 2
    for thread in range(team):
        if tallies[thread].n_tasks > tallies[busiest].n_tasks:
            busiest = thread
    # The thread that did most was interrupted least, so its pace is the best measure of a task.
    cdef double pace = tallies[busiest].seconds / max(tallies[busiest].n_tasks, 1)
    credit = min(credit + pace * ((n_tasks + half - 1) // half) - seconds, MOST_CREDIT)
    if credit < 0:
        pause_end = seconds_now() + min(-credit * PAUSE_PER_LOSS, LONGEST_PAUSE)
        threads_in_pause, credit = half, 0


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
    return aligned(np.zeros, shape, dtype)


def aligned_empty(shape, dtype):
    """Return an array that starts on a cache line, and is yet to be written."""
    return aligned(np.empty, shape, dtype)


cdef object aligned(allocate, shape, dtype):
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    memory = allocate(n_bytes + CACHE_LINE, np.uint8)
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
        """Give each thread scratch memory on cache lines of its own, zeroed before its first task.

        The threads clear it themselves, or the caller's wait would grow with their number.
        """
        self.scratch_bytes = (n_bytes // CACHE_LINE + 1) * CACHE_LINE
        memory = aligned_empty((self.n_threads, self.scratch_bytes), np.uint8)
        memory[:, self.scratch_bytes - 1] = True  # a spare byte, which tells that it is not clear
        self.scratch = <char*> self.hold(memory, np.uint8)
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

    def run(self, Py_ssize_t task):
        """Do one task for the tracer, in the scratch memory of a thread that could have got it."""
        run_task(self, task, task % self.n_threads)

    cdef int execute(self) except -1:
        if tracer is not None:
            tracer(self, self.n_tasks, self.n_threads)
            return 0
        cdef Py_ssize_t task
        cdef Tally[ROOM_FOR_THREADS] tallies
        cdef double start = seconds_now()
        cdef int team = claim_threads(useful_threads(self.n_threads))
        memset(tallies, 0, team * sizeof(Tally))
        self.next_poll = start + POLL_SECONDS
        with nogil:
            # One thread stays out of the OpenMP runtime, which is not safe in a forked child.
            if team == 1:
                for task in range(self.n_tasks):
                    run_task(self, task, 0)
            else:
                for task in prange(self.n_tasks, schedule="dynamic", num_threads=team):
                    run_in_team(self, task, threadid(), tallies + threadid())
        release_threads(team)
        if team > 1:
            settle_account(tallies, team, self.n_tasks, seconds_now() - start)
        if self.stopped:
            raise self.interruption
        return 0


cdef void run_in_team(Job job, Py_ssize_t task, int thread, Tally* tally) noexcept nogil:
    global setup_seen
    if thread > 0 and setup_seen != setup_number:
        setup_seen = setup_number
        set_up_thread()
    cdef double start = seconds_now()
    run_task(job, task, thread)
    tally.n_tasks += 1
    tally.seconds += seconds_now() - start


cdef void set_up_thread() noexcept with gil:
    if thread_setup is not None:
        thread_setup()


cdef void run_task(Job job, Py_ssize_t task, int thread) noexcept nogil:
    cdef char* scratch = job.scratch + thread * job.scratch_bytes
    if job.interrupted(thread):
        return
    if job.scratch_bytes and scratch[job.scratch_bytes - 1]:
        memset(scratch, 0, job.scratch_bytes)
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
