"""The sums over pairs of samples that make up the alignment and its gradient.

K is the kernel, E = K - 1, and G the graph: a sparse matrix plus F F', for dense factors F. Each
task sums into its own row of an array, and the caller adds the rows in a fixed order.
"""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t

from blas cimport Shape, gemm
from cdmafs._kernels.job cimport Csr, Job
from cdmafs._kernels.pairs cimport PairJob, Row, Tile
from simd cimport (
    SUM_BYTES, accumulate, add_products, dot, dots_to_kernel, gather_dot, lower_and_square,
    strip_products, weigh_kernel, weigh_kernel_toward,
)

import numpy as np

cdef extern from "<algorithm>" namespace "std" nogil:
    int32_t* lower_bound(int32_t* first, int32_t* last, int32_t value)


cdef class SumJob(PairJob):
    cdef:
        Csr graph  # its lower triangle
        double[:, ::1] totals  # one row per task
        double[:, ::1] row_sums  # one row per task
        Py_ssize_t rank, target_size
        void* factors
        void* targets  # each thread's tile of F F'

    cdef void start_tile(self, int thread, Tile tile) noexcept nogil:
        if self.rank and self.single:
            fill_targets(self, tile, <float*> self.targets + thread * self.target_size)
        elif self.rank:
            fill_targets(self, tile, <double*> self.targets + thread * self.target_size)

    cdef tuple collect(self, graph, tiling, Py_ssize_t n_totals):
        edges, factors = graph
        self.graph, self.factors = self.hold_csr(edges), self.hold(factors)
        self.rank = factors.shape[1]
        self.target_size = tiling.height * tiling.width if self.rank else 0
        self.targets = self.hold(np.empty((self.n_threads, self.target_size), self.dtype))
        totals = np.zeros((self.n_tasks, n_totals))
        row_sums = np.zeros((self.n_tasks, self.n_samples))
        self.totals, self.row_sums = totals, row_sums
        self.execute()
        return totals, row_sums


cdef void fill_targets(SumJob job, Tile tile, floating* out) noexcept nogil:
    cdef floating* factors = <floating*> job.factors
    gemm(
        Shape(tile.bottom - tile.top, tile.right - tile.left, job.rank),
        factors + tile.top * job.rank, factors + tile.left * job.rank, True, out,
    )


cdef inline floating* targets_of(SumJob job, Row at, floating* row) noexcept nogil:
    """Return the row of F F' that goes with this row of the kernel."""
    return <floating*> job.targets + at.thread * job.target_size + at.offset


cdef inline (int64_t, int64_t) edges_in(SumJob job, Row at) noexcept nogil:
    """Return the range of the graph's entries that lie in this row of the tile."""
    cdef int32_t* columns = job.graph.columns
    cdef int32_t* end = columns + job.graph.starts[at.i + 1]
    cdef int32_t* first = lower_bound(columns + job.graph.starts[at.i], end, <int32_t> at.left)
    return first - columns, lower_bound(first, end, <int32_t> (at.left + at.count)) - columns


cdef inline void add_to_row_sums(SumJob job, Row at, floating* row) noexcept nogil:
    # The row stands for its mirror image above the diagonal as well.
    cdef double* sums = &job.row_sums[at.task, 0]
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
    if job.rank:
        on_edges += dot(job.form, row, targets_of(job, at, row), at.count)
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
        char* strip_sums  # for each thread and sparse column, partial sums over the current tile
        Py_ssize_t width

    cdef void visit_row(self, Row at, void* row) noexcept nogil:
        if self.single:
            weigh_row(self, at, <float*> row)
            add_sparse_products(self, at, <float*> row)
        else:
            weigh_row(self, at, <double*> row)
            add_sparse_products(self, at, <double*> row)

    cdef void finish_tile(
        self, Py_ssize_t task, int thread, Tile tile, void* values
    ) noexcept nogil:
        if self.single:
            add_dense_products(self, task, tile, <float*> values)
            empty_strip_sums(self, task, <float*> sums_of(self, thread))
        else:
            add_dense_products(self, task, tile, <double*> values)
            empty_strip_sums(self, task, <double*> sums_of(self, thread))


cdef inline char* sums_of(Products job, int thread) noexcept nogil:
    return job.strip_sums + thread * job.n_sparse * SUM_BYTES if job.strip_width else NULL


cdef void empty_strip_sums(Products job, Py_ssize_t task, floating* sums) noexcept nogil:
    cdef Py_ssize_t p, lane, n_lanes = SUM_BYTES // sizeof(floating)
    cdef floating total
    for p in range(job.n_sparse if job.strip_width else 0):
        total = 0
        for lane in range(p * n_lanes, (p + 1) * n_lanes):
            total += sums[lane]
            sums[lane] = 0
        job.totals[task, job.n_dense + p] += total


cdef void add_strip_products(Products job, Row at, floating* row) noexcept nogil:
    cdef floating* strip = <floating*> job.strips + at.thread * job.strip_size
    cdef floating* padded = strip + job.n_sparse * job.strip_width
    cdef int64_t first = job.by_row.starts[at.i]
    cdef Py_ssize_t j
    for j in range(job.strip_width):
        padded[j] = row[j] if j < at.count else 0
    strip_products(
        job.form, job.by_row.columns + first, <floating*> job.by_row.values + first,
        job.by_row.starts[at.i + 1] - first, padded, strip, <floating*> sums_of(job, at.thread),
    )


cdef void weigh_row(Products job, Row at, floating* row) noexcept nogil:
    """Turn a row of dot products into a row of M."""
    cdef floating* norms = <floating*> job.norms
    cdef floating* shifts = <floating*> job.shifts
    cdef floating* weights = <floating*> job.graph.values
    cdef floating* terms = <floating*> job.edge_terms + at.thread * job.width
    cdef floating slope = <floating> job.kernel_factor
    cdef int64_t edge, first, last
    first, last = edges_in(job, at)
    dots_to_kernel(job.form, row, norms[at.i], norms + at.left, at.count)
    for edge in range(first, last):
        terms[edge - first] = weights[edge] * row[job.graph.columns[edge] - at.left]
    if job.rank:
        weigh_kernel_toward(
            job.form, row, targets_of(job, at, row), slope, shifts[at.i], shifts + at.left, at.count
        )
    else:
        weigh_kernel(job.form, row, slope, shifts[at.i], shifts + at.left, at.count)
    for edge in range(first, last):
        row[job.graph.columns[edge] - at.left] += terms[edge - first]


cdef void add_sparse_products(Products job, Row at, floating* row) noexcept nogil:
    cdef floating* values = <floating*> job.column_values
    cdef int64_t entry, run
    add_to_row_sums(job, at, row)
    if job.strip_width:
        add_strip_products(job, at, row)
        return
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
    if n_dense == 0:
        return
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
    if job.strip_width:
        job.strip_sums = <char*> job.allocate(job.n_threads * job.n_sparse * SUM_BYTES)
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
