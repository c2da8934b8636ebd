"""Follow the links of a graph: take random steps along them, or compare the rows at their ends."""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t
from libcpp.algorithm cimport lower_bound

from cdmafs._kernels.job cimport Csr, Job

import numpy as np

cdef enum:
    VALUES_PER_TASK = 32768


def take_steps(graph, cumulative, samples, quantiles):
    """Return the samples at these quantiles of each sample's row, in a transition matrix.

    `cumulative` sums all of its entries. Each row sums to 1, so row i covers i to i + 1.
    """
    cdef double[::1] sums = cumulative, levels = np.ravel(samples + quantiles)
    cdef int64_t[::1] starts = graph.indptr.astype(np.int64)
    cdef int64_t[::1] at = np.broadcast_to(samples, quantiles.shape).astype(np.int64, "C").ravel()
    cdef double* first = &sums[0]
    cdef Py_ssize_t k
    for k in range(at.shape[0]):
        at[k] = lower_bound(first + starts[at[k]], first + starts[at[k] + 1] - 1, levels[k]) - first
    return graph.indices[np.reshape(at, quantiles.shape)]


cdef class Compare(Job):
    cdef:
        Csr matrix  # without columns if it is dense
        bint subtracts
        const int64_t[:, ::1] ends
        double[::1] sums

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        compare(self, task, <float*> self.matrix.values)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        compare(self, task, <double*> self.matrix.values)


cdef void compare(Compare job, Py_ssize_t task, floating* values) noexcept nogil:
    cdef Py_ssize_t link, n = job.sums.shape[0]
    cdef int64_t a, b, a_stop, b_stop
    cdef int32_t* columns = job.matrix.columns
    cdef bint has_a = True, has_b = True
    cdef double x, y, total
    for link in range(task * n // job.n_tasks, (task + 1) * n // job.n_tasks):
        a, b, total = job.ends[0, link], job.ends[1, link], 0
        a, a_stop = job.matrix.starts[a], job.matrix.starts[a + 1]
        b, b_stop = job.matrix.starts[b], job.matrix.starts[b + 1]
        while a < a_stop or b < b_stop:
            if columns:
                has_a = b == b_stop or (a < a_stop and columns[a] <= columns[b])
                has_b = a == a_stop or (b < b_stop and columns[b] <= columns[a])
            x, y = values[a] if has_a else 0, values[b] if has_b else 0
            total += (x - y) * (x - y) if job.subtracts else x * y
            a, b = a + has_a, b + has_b
        job.sums[link] = total


def compare_rows(matrix, ends, int n_threads, bint as_distances=False):
    """Return the dot product, or else the squared distance, of each pair of rows in `ends`."""
    (n_rows, width), sums = matrix.shape, np.empty(len(ends[0]))
    n_values = len(sums) * matrix.size // n_rows
    cdef Compare job = Compare(matrix.dtype, n_values // VALUES_PER_TASK + 1, n_threads)
    if isinstance(matrix, np.ndarray):
        job.matrix.starts = <int64_t*> job.hold(np.arange(n_rows + 1) * width, np.int64)
        job.matrix.values = job.hold(matrix)
    else:
        job.matrix = job.hold_csr(matrix if matrix.has_sorted_indices else matrix.sorted_indices())
    job.ends, job.sums, job.subtracts = np.array(ends, np.int64), sums, as_distances
    job.execute()
    return sums
