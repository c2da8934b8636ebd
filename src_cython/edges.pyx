"""Distances along the edges of a graph, in time linear in their number."""

from cython cimport floating
from libc.stdint cimport int64_t

from cdmafs._kernels.job cimport Csr, Job
from simd cimport squared_distance

import numpy as np


cdef class EdgeJob(Job):
    cdef:
        Py_ssize_t n_scaled
        void* scaled
        void* sparse_weights
        Csr by_row, graph
        const int64_t[::1] bounds  # of each task's samples
        double[::1] distances  # by edge

    def __init__(self, view, graph, bounds, int n_threads):
        packed = view.packed
        Job.__init__(self, packed.dtype, len(bounds) - 1, n_threads)
        self.n_scaled = view.scaled.shape[1]
        self.scaled = self.hold(view.scaled)
        self.sparse_weights = self.hold(view.sparse_weights)
        self.by_row, self.graph = self.hold_csr(packed.by_row), self.hold_csr(graph)
        self.bounds = bounds
        self.reserve(packed.by_row.shape[1] * self.dtype.itemsize)

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        walk_edges(self, task, thread, scratch)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        walk_edges(self, task, thread, scratch)


cdef void walk_edges(EdgeJob job, Py_ssize_t task, int thread, floating* scratch) noexcept nogil:
    cdef floating* scaled = <floating*> job.scaled
    cdef floating* values = <floating*> job.by_row.values
    cdef floating* weights = <floating*> job.sparse_weights
    cdef floating* own = scratch  # sample i's sparse columns, unpacked
    cdef Py_ssize_t i, j
    cdef int64_t edge, entry
    cdef double own_norm, distance
    for i in range(job.bounds[task], job.bounds[task + 1]):
        if i % 256 == 0 and job.interrupted(thread):
            return
        own_norm = 0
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
            job.distances[edge] = distance

        for entry in range(job.by_row.starts[i], job.by_row.starts[i + 1]):
            own[job.by_row.columns[entry]] = 0


cdef inline floating gap_beyond_own(EdgeJob job, int64_t entry, floating* own) noexcept nogil:
    """Return (x_j - x_i)^2 - x_i^2, which is zero in the columns that sample j does not touch."""
    cdef floating value = (<floating*> job.by_row.values)[entry]
    return value * (value - 2 * own[job.by_row.columns[entry]])


def edge_distances(view, graph, bounds, int n_threads):
    """Return the squared distance along each stored entry of `graph`."""
    cdef EdgeJob job = EdgeJob(view, graph, bounds, n_threads)
    job.distances = distances = np.empty(graph.nnz)
    job.execute()
    return distances
