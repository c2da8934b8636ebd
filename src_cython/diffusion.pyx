"""Exact cross diffusion, S_v <- P_v (sum_u mixing[v, u] S_u) P_v' + alpha I, by column panels.

A panel is narrow enough to stay in cache while a transition matrix is applied to it.
"""

from cython cimport floating
from libc.string cimport memcpy, memset

from cdmafs._kernels.job cimport Csr, Job
from simd cimport PANEL, combine, multiply_panel

import numpy as np

PANEL_WIDTH = PANEL


cdef class PanelJob(Job):
    cdef:
        Py_ssize_t n, n_views, n_steps, size  # `size` values make a panel
        double alpha
        const double[::1] shares
        Csr* forward  # P_v
        Csr* start  # the first status matrices

    def __init__(self, diffusion, Py_ssize_t n_columns, int n_threads):
        transitions = diffusion.transitions
        Job.__init__(self, transitions[0].dtype, (n_columns - 1) // PANEL + 1, n_threads)
        self.n, self.n_views = transitions[0].shape[0], len(transitions)
        self.size = self.n * PANEL
        self.n_steps, self.alpha, self.shares = diffusion.n_steps, diffusion.alpha, diffusion.shares
        self.forward, self.start = self.hold_all(transitions), self.hold_all(diffusion.starts)

    cdef Csr* hold_all(self, matrices) except NULL:
        memory = np.empty(len(matrices) * sizeof(Csr) // 8 + 1, np.int64)
        cdef Csr* held = <Csr*> self.hold(memory, np.int64)
        for v, matrix in enumerate(matrices):
            held[<Py_ssize_t> v] = self.hold_csr(matrix)
        return held


cdef inline void apply(PanelJob job, Csr matrix, floating* panel, floating* out) noexcept nogil:
    multiply_panel(
        job.form, matrix.starts, matrix.columns, <floating*> matrix.values, panel, out, job.n
    )


cdef inline void add_identity(
    floating* panel, Py_ssize_t first, Py_ssize_t width, double factor
) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(width):
        panel[(first + c) * PANEL + c] += factor


cdef void copy_panel(
    floating* panel, floating* matrix, Py_ssize_t n, Py_ssize_t width, bint as_rows, bint store
) noexcept nogil:
    """Load a panel from, or store it to, `width` columns or rows of a matrix with n columns."""
    cdef Py_ssize_t i, c, top, block
    if not as_rows:
        for i in range(n):
            if store:
                memcpy(matrix + i * n, panel + i * PANEL, width * sizeof(floating))
            else:
                memcpy(panel + i * PANEL, matrix + i * n, width * sizeof(floating))
        return
    for block in range((n - 1) // 64 + 1):
        top = 64 * block
        for c in range(width):
            if store:
                for i in range(top, min(top + 64, n)):
                    matrix[c * n + i] = panel[i * PANEL + c]
            else:
                for i in range(top, min(top + 64, n)):
                    panel[i * PANEL + c] = matrix[c * n + i]


cdef class Chains(PanelJob):
    cdef:
        Csr* backward  # P_v'
        Py_ssize_t first, stop
        void* out

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        unroll_chains(self, task, scratch)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        unroll_chains(self, task, scratch)


cdef void unroll_chains(Chains job, Py_ssize_t task, floating* scratch) noexcept nogil:
    """Use S_v V = P_v (S_u (P_v' V)) + alpha V down to the first status matrix, and back up."""
    cdef Py_ssize_t v, step, size = job.size, first = job.first + task * PANEL
    cdef Py_ssize_t width = min(<Py_ssize_t> PANEL, job.stop - first)
    cdef floating* total = scratch
    cdef floating* result = scratch + size
    cdef floating* product = scratch + 2 * size
    cdef floating* inputs = scratch + 3 * size  # V at each depth
    memset(total, 0, size * sizeof(floating))
    memset(inputs, 0, size * sizeof(floating))
    add_identity(inputs, first, width, 1)
    for v in range(job.n_views):
        for step in range(job.n_steps):
            apply(
                job, job.backward[(v + step) % job.n_views],
                inputs + step * size, inputs + (step + 1) * size,
            )
        apply(job, job.start[(v + job.n_steps) % job.n_views], inputs + job.n_steps * size, result)
        for step in range(job.n_steps - 1, -1, -1):
            apply(job, job.forward[(v + step) % job.n_views], result, product)
            combine(job.form, result, 1, product, job.alpha, inputs + step * size, size)
        combine(job.form, total, 1, total, job.shares[v], result, size)
    copy_panel(total, <floating*> job.out + task * PANEL * job.n, job.n, width, True, True)


def chained_columns(diffusion, Py_ssize_t first, Py_ssize_t stop, int n_threads):
    """Return the columns [first, stop) of P* as rows, for one or two views, in O(n) scratch."""
    cdef Chains job = Chains(diffusion, stop - first, n_threads)
    job.backward = job.hold_all(diffusion.transposes)
    job.first, job.stop = first, stop
    out = np.empty((stop - first, job.n), job.dtype)
    job.out = job.hold(out)
    job.reserve((job.n_steps + 4) * job.size * job.dtype.itemsize)
    job.execute()
    return out


cdef class Sweep(PanelJob):
    cdef:
        Py_ssize_t step
        void* halves

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        sweep_panel(self, task, scratch)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        sweep_panel(self, task, scratch)


cdef void sweep_panel(Sweep job, Py_ssize_t task, floating* scratch) noexcept nogil:
    """Finish one step and begin the next, on one panel of every view.

    Between sweeps a view is held half-way through its step, as P_v times the others' mixture. What
    remains is a product from the right, that is, from the left on the transpose. So the sweeps
    take panels of columns and of rows in turn, and each overwrites only what it has read.
    """
    cdef Py_ssize_t v, n = job.n, size = job.size, first = task * PANEL
    cdef Py_ssize_t width = min(<Py_ssize_t> PANEL, n - first)
    cdef bint as_rows = job.step % 2
    cdef floating* stored = <floating*> job.halves + (first * n if as_rows else first)
    cdef floating* total = scratch
    cdef floating* work = scratch + size
    cdef floating* status
    cdef double others
    memset(total, 0, size * sizeof(floating))
    if job.step == 0:
        memset(work, 0, size * sizeof(floating))
        add_identity(work, first, width, 1)
    for v in range(job.n_views):
        status = scratch + (2 + v) * size
        if job.step == 0:
            apply(job, job.start[v], work, status)
        else:
            copy_panel(work, stored + v * n * n, n, width, as_rows, False)
            apply(job, job.forward[v], work, status)
            add_identity(status, first, width, job.alpha)
        combine(job.form, total, 1, total, job.shares[v], status, size)
    if job.step == job.n_steps:
        copy_panel(total, stored, n, width, as_rows, True)
        return
    for v in range(job.n_views):
        status, others = scratch + (2 + v) * size, 1 - job.shares[v]
        combine(job.form, work, 1 / others, total, -job.shares[v] / others, status, size)
        apply(job, job.forward[v], work, status)
        copy_panel(status, stored + v * n * n, n, width, as_rows, True)


def swept_matrix(diffusion, int n_threads):
    """Return P* for two or more views, using one n x n array for each."""
    cdef Sweep job = Sweep(diffusion, diffusion.transitions[0].shape[0], n_threads)
    halves = np.empty((job.n_views, job.n, job.n), job.dtype)
    job.halves = job.hold(halves)
    job.reserve((job.n_views + 2) * job.size * job.dtype.itemsize)
    for step in range(job.n_steps + 1):
        job.step = step
        job.execute()
    return halves[0]
