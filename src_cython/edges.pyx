"""Distances and kernel sums along the edges of a graph, in time linear in their number."""

from cython cimport floating
from libc.stdint cimport int64_t
from libc.string cimport memset

from cdmafs._kernels.job cimport Csr, Job
from simd cimport accumulate, add_squared_gaps, exp_negative, squared_distance

import numpy as np


cdef class EdgeJob(Job):
    cdef:
        Py_ssize_t n_dense, n_sparse, n_scaled
        void* dense
        void* scaled
        void* sparse_weights
        Csr by_row, graph
        const int64_t[::1] bounds  # of each task's samples
        double[::1] distances  # by edge
        double[:, ::1] totals  # by task: the sum of G K, then its spread along each column
        bint wants_distances, wants_spread

    def __init__(self, view, graph, bounds, int n_threads):
        packed = view.packed
        Job.__init__(self, packed.dtype, len(bounds) - 1, n_threads)
        self.n_dense, self.n_sparse = packed.dense.shape[1], packed.by_row.shape[1]
        self.n_scaled = view.scaled.shape[1]
        self.dense, self.scaled = self.hold(packed.dense), self.hold(view.scaled)
        self.sparse_weights = self.hold(view.sparse_weights)
        self.by_row, self.graph = self.hold_csr(packed.by_row), self.hold_csr(graph)
        self.bounds = bounds
        self.reserve((self.n_dense + self.n_sparse) * self.dtype.itemsize)

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        walk_edges(self, task, thread, scratch)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        walk_edges(self, task, thread, scratch)


cdef void walk_edges(EdgeJob job, Py_ssize_t task, int thread, floating* scratch) noexcept nogil:
    cdef floating* dense = <floating*> job.dense
    cdef floating* scaled = <floating*> job.scaled
    cdef floating* values = <floating*> job.by_row.values
    cdef floating* weights = <floating*> job.sparse_weights
    cdef floating* spread = scratch  # sample i's part of the dense columns' totals
    cdef floating* own = scratch + job.n_dense  # sample i's sparse columns, unpacked
    cdef Py_ssize_t i, j
    cdef int64_t edge, entry
    cdef double own_norm, distance, term, row_total
    for i in range(job.bounds[task], job.bounds[task + 1]):
        if i % 256 == 0 and job.interrupted(thread):
            return
        own_norm = row_total = 0
        for entry in range(job.by_row.starts[i], job.by_row.starts[i + 1]):
            own[job.by_row.columns[entry]] = values[entry]
            own_norm += weights[job.by_row.columns[entry]] * values[entry] * values[entry]

        for edge in range(job.graph.starts[i], job.graph.starts[i + 1]):
            j = job.graph.columns[edge]
            distance = own_norm + squared_distance(
                job.form, scaled + i * job.n_scaled, scaled + j * job.n_scaled, job.n_scaled
            )
            for entry in range(job.by_row.starts[j], job.by_row.starts[j + 1]):
                distance += weights[job.by_row.columns[entry]] * gap_beyond_own(job, entry, own)
            if job.wants_distances:
                job.distances[edge] = distance
                continue
            term = (<floating*> job.graph.values)[edge] * exp_negative(<floating> -distance)
            row_total += term
            if job.wants_spread:
                add_squared_gaps(
                    job.form, spread, <floating> term,
                    dense + i * job.n_dense, dense + j * job.n_dense, job.n_dense,
                )
                for entry in range(job.by_row.starts[j], job.by_row.starts[j + 1]):
                    job.totals[task, 1 + job.n_dense + job.by_row.columns[entry]] += (
                        term * gap_beyond_own(job, entry, own)
                    )

        if not job.wants_distances:
            job.totals[task, 0] += row_total
        if job.wants_spread:
            accumulate(job.form, spread, &job.totals[task, 1], job.n_dense)
            memset(spread, 0, job.n_dense * sizeof(floating))
        for entry in range(job.by_row.starts[i], job.by_row.starts[i + 1]):
            own[job.by_row.columns[entry]] = 0
            if job.wants_spread:
                job.totals[task, 1 + job.n_dense + job.by_row.columns[entry]] += (
                    row_total * values[entry] * values[entry]
                )


cdef inline floating gap_beyond_own(EdgeJob job, int64_t entry, floating* own) noexcept nogil:
    """Return (x_j - x_i)^2 - x_i^2, which is zero in the columns that sample j does not touch."""
    cdef floating value = (<floating*> job.by_row.values)[entry]
    return value * (value - 2 * own[job.by_row.columns[entry]])


def edge_distances(view, graph, bounds, int n_threads):
    """Return the squared distance along each stored entry of `graph`."""
    cdef EdgeJob job = EdgeJob(view, graph, bounds, n_threads)
    job.wants_distances = True
    job.distances = distances = np.empty(graph.nnz)
    job.execute()
    return distances


def edge_sums(view, graph, bounds, bint with_spread, int n_threads):
    """Return, by task, the sum of G K over the edges, then each column's of G K (x_i - x_j)^2."""
    cdef EdgeJob job = EdgeJob(view, graph, bounds, n_threads)
    job.wants_spread = with_spread
    job.totals = totals = np.zeros((job.n_tasks, 1 + with_spread * (job.n_dense + job.n_sparse)))
    job.execute()
    return totals
