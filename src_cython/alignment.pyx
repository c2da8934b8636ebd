"""The sums over pairs of samples that make up the alignment and its gradient.

K is the kernel, E = K - 1, and G the graph. Each task sums into its own row of an array, and the
caller adds the rows in a fixed order.
"""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from blas cimport Shape, gemm
from cdmafs._kernels.job cimport Csr, Job
from cdmafs._kernels.pairs cimport PairJob, Row, Tile
from simd cimport (
    accumulate, add_products, dots_to_kernel, gather_dot, lower_and_square, weigh_kernel,
)

import numpy as np

cdef extern from "<algorithm>" namespace "std" nogil:
    int32_t* lower_bound(int32_t* first, int32_t* last, int32_t value)


cdef class SumJob(PairJob):
    cdef:
        Csr graph  # its lower triangle
        double[:, ::1] totals  # one row per task
        double[:, ::1] row_sums  # one row per task, or one for all if they share no sample
        bint shares_row_sums

    cdef tuple collect(self, graph, tiling, Py_ssize_t n_totals):
        self.graph = self.hold_csr(graph)
        self.shares_row_sums = tiling.is_blocked
        totals = np.zeros((self.n_tasks, n_totals))
        row_sums = np.zeros((1 if tiling.is_blocked else self.n_tasks, self.n_samples))
        self.totals, self.row_sums = totals, row_sums
        self.execute()
        return totals, row_sums


cdef inline (int64_t, int64_t) edges_in(SumJob job, Row at) noexcept nogil:
    """Return the range of the graph's entries that lie in this row of the tile."""
    cdef int32_t* columns = job.graph.columns
    cdef int32_t* end = columns + job.graph.starts[at.i + 1]
    cdef int32_t* first = lower_bound(columns + job.graph.starts[at.i], end, <int32_t> at.left)
    return first - columns, lower_bound(first, end, <int32_t> (at.left + at.count)) - columns


cdef inline void add_to_row_sums(SumJob job, Row at, floating* row) noexcept nogil:
    # The row stands for its mirror image above the diagonal as well.
    cdef double* sums = &job.row_sums[0 if job.shares_row_sums else at.task, 0]
    sums[at.i] += accumulate(job.form, row, sums + at.left, at.count)


cdef class Moments(SumJob):
    cdef void visit_row(self, Row at, void* row) noexcept nogil:
        if self.single:
            add_moments(self, at, <float*> row)
        else:
            add_moments(self, at, <double*> row)


cdef void add_moments(Moments job, Row at, floating* row) noexcept nogil:
    cdef floating* norms = <floating*> job.norms
    cdef int64_t edge, first, last
    cdef double on_edges = 0
    first, last = edges_in(job, at)
    dots_to_kernel(job.form, row, norms[at.i], norms + at.left, at.count)
    job.totals[at.task, 0] += lower_and_square(job.form, row, at.count)
    for edge in range(first, last):
        on_edges += (<floating*> job.graph.values)[edge] * row[job.graph.columns[edge] - at.left]
    job.totals[at.task, 1] += on_edges
    add_to_row_sums(job, at, row)


def moments(view, tiling, tasks, graph, int n_threads):
    """Return, by task, the sums of E^2 and of G E over pairs j < i, and E's row sums."""
    return (<Moments> Moments(view, tiling, tasks, n_threads)).collect(graph, tiling, 2)


cdef class Products(SumJob):
    cdef:
        double kernel_factor
        void* shifts
        void* edge_terms
        Py_ssize_t width

    cdef void visit_row(self, Row at, void* row) noexcept nogil:
        if self.single:
            weigh_row(self, at, <float*> row)
            add_sparse_products(self, at, <float*> row)
        else:
            weigh_row(self, at, <double*> row)
            add_sparse_products(self, at, <double*> row)

    cdef void finish_tile(self, Py_ssize_t task, Tile tile, void* values) noexcept nogil:
        if self.single:
            add_dense_products(self, task, tile, <float*> values)
        else:
            add_dense_products(self, task, tile, <double*> values)


cdef void weigh_row(Products job, Row at, floating* row) noexcept nogil:
    """Turn a row of dot products into a row of M."""
    cdef floating* norms = <floating*> job.norms
    cdef floating* shifts = <floating*> job.shifts
    cdef floating* weights = <floating*> job.graph.values
    cdef floating* terms = <floating*> job.edge_terms + at.thread * job.width
    cdef int64_t edge, first, last
    first, last = edges_in(job, at)
    dots_to_kernel(job.form, row, norms[at.i], norms + at.left, at.count)
    for edge in range(first, last):
        terms[edge - first] = weights[edge] * row[job.graph.columns[edge] - at.left]
    weigh_kernel(
        job.form, row, <floating> job.kernel_factor, shifts[at.i], shifts + at.left, at.count
    )
    for edge in range(first, last):
        row[job.graph.columns[edge] - at.left] += terms[edge - first]


cdef void add_sparse_products(Products job, Row at, floating* row) noexcept nogil:
    cdef floating* values = <floating*> job.column_values
    cdef int64_t entry, run
    add_to_row_sums(job, at, row)
    for entry in range(job.by_row.starts[at.i], job.by_row.starts[at.i + 1]):
        run = job.run_starts[entry]
        job.totals[at.task, job.n_dense + job.by_row.columns[entry]] += (
            gather_dot(row, job.places + run, values + run, job.run_stops[entry] - run)
            * (<floating*> job.by_row.values)[entry]
        )


cdef void add_dense_products(
    Products job, Py_ssize_t task, Tile tile, floating* values
) noexcept nogil:
    cdef floating* dense = <floating*> job.dense
    cdef floating* product = values + job.tile_size
    cdef Py_ssize_t i, n_dense = job.n_dense
    gemm(
        Shape(tile.bottom - tile.top, n_dense, tile.right - tile.left),
        values, dense + tile.left * n_dense, False, product,
    )
    for i in range(tile.top, tile.bottom):
        add_products(
            job.form, &job.totals[task, 0], 1,
            dense + i * n_dense, product + (i - tile.top) * n_dense, n_dense,
        )


def products(view, tiling, tasks, graph, coefficients, int n_threads):
    """Return, by task, each column's sum of M_ij x_i x_j over pairs j < i, and M's row sums.

    M_ij = (G_ij + b E_ij - u_i - u_j) K_ij, where `coefficients` is (b, u).
    """
    cdef Products job = Products(view, tiling, tasks, n_threads)
    job.kernel_factor, shifts = coefficients
    job.shifts = job.hold(shifts)
    job.width = tiling.width
    job.edge_terms = job.hold(np.empty((job.n_threads, job.width), job.dtype))
    return job.collect(graph, tiling, job.n_dense + job.n_sparse)


cdef class Squares(Job):
    cdef:
        Py_ssize_t n_samples, n_dense
        void* dense
        Csr by_row
        const double[::1] row_sums
        double[:, ::1] totals

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        add_squares(self, task, <float*> self.dense)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        add_squares(self, task, <double*> self.dense)


cdef void add_squares(Squares job, Py_ssize_t task, floating* dense) noexcept nogil:
    cdef double* totals = &job.totals[task, 0]
    cdef floating* row
    cdef Py_ssize_t i
    cdef int64_t entry
    cdef double value
    for i in range(task * job.n_samples // job.n_tasks, (task + 1) * job.n_samples // job.n_tasks):
        row = dense + i * job.n_dense
        add_products(job.form, totals, job.row_sums[i], row, row, job.n_dense)
        for entry in range(job.by_row.starts[i], job.by_row.starts[i + 1]):
            value = (<floating*> job.by_row.values)[entry]
            totals[job.n_dense + job.by_row.columns[entry]] += job.row_sums[i] * value * value


def weighted_squares(packed, row_sums, int n_threads):
    """Return each column's sum of row_sums[i] x_i^2."""
    cdef Squares job = Squares(packed.dtype, min(128, len(row_sums) // 150 + 1), n_threads)
    job.n_samples, job.n_dense = packed.dense.shape
    job.dense = job.hold(packed.dense)
    job.by_row = job.hold_csr(packed.by_row)
    job.row_sums = row_sums
    job.totals = totals = np.zeros((job.n_tasks, len(packed.order)))
    job.execute()
    return totals.sum(axis=0)


cdef class AddRows(Job):
    cdef:
        const double[:, ::1] rows
        const int64_t[::1] bounds
        double[:, ::1] sums

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(self.bounds[task], self.bounds[task + 1]):
            accumulate(
                self.form, <double*> &self.rows[row, 0], &self.sums[task, 0], self.rows.shape[1]
            )


def add_rows(rows, bounds, int n_threads):
    """Sum the rows between each two bounds, in order."""
    cdef AddRows job = AddRows(np.float64, len(bounds) - 1, n_threads)
    job.rows, job.bounds = rows, bounds
    job.sums = sums = np.zeros((job.n_tasks, rows.shape[1]))
    job.execute()
    return sums
