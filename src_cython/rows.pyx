"""Check, cut and centre a matrix on threads, where NumPy and SciPy use one."""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint8_t, uintptr_t
from libc.string cimport memcpy, memset

from cdmafs._kernels.entries cimport Block, BlockJob
from cdmafs._kernels.job cimport Csr, Job

import numpy as np
from scipy import sparse

cdef enum:
    ROWS_PER_TASK = 64
    LEAST_PER_TASK = 32768  # values


cdef class Take(Job):
    cdef:
        Csr matrix  # with values alone if it is dense
        Py_ssize_t row_stride, stride
        const int64_t[::1] rows
        const int32_t[::1] places
        float[:, ::1] out

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t at, width = self.out.shape[1], first = task * ROWS_PER_TASK
        cdef int64_t entry, i
        cdef const int32_t* places = &self.places[0]
        cdef float* values = <float*> self.matrix.values
        for at in range(first, min(first + ROWS_PER_TASK, self.rows.shape[0])):
            i = self.rows[at]
            if not self.matrix.columns:
                for entry in range(width):
                    self.out[at, entry] = values[i * self.row_stride + places[entry] * self.stride]
                continue
            memset(scratch, 0, width * sizeof(float))
            for entry in range(self.matrix.starts[i], self.matrix.starts[i + 1]):
                scratch[places[self.matrix.columns[entry]]] = values[entry]
            memcpy(&self.out[at, 0], scratch, width * sizeof(float))


def take_block(matrix, rows, columns, int n_threads):
    """Return these rows, or all for None, and some distinct columns, dense and in float32."""
    rows = np.arange(matrix.shape[0]) if rows is None else rows
    out = np.empty((len(rows), len(columns)), np.float32)
    if not out.size:
        return out
    cdef Take job = Take(np.float32, (len(rows) - 1) // ROWS_PER_TASK + 1, n_threads)
    if isinstance(matrix, np.ndarray):
        matrix, job.places = np.require(matrix, np.float32, "A"), np.array(columns, np.int32)
        job.matrix.values = <void*> <uintptr_t> matrix.ctypes.data
        job.row_stride, job.stride = np.array(matrix.strides) // matrix.itemsize
    else:
        # An unwanted entry goes to a spare place, which saves a branch that no CPU could foresee.
        places = np.full(matrix.shape[1], len(columns), np.int32)
        places[columns] = np.arange(len(columns))
        job.matrix, job.places = job.hold_csr(matrix), places
        job.reserve((len(columns) + 1) * sizeof(float))
    job.rows, job.out = rows.astype(np.int64), out
    job.execute()
    return out


cdef class Canonical(BlockJob):
    cdef:
        void* values
        uint8_t[::1] is_faulty

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        if self.type == 0:
            self.is_faulty[task] = has_faults(self, self.block(task), <float*> self.values)
        else:
            self.is_faulty[task] = has_faults(self, self.block(task), <double*> self.values)


cdef bint has_faults(BlockJob job, Block block, floating* values) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t entry
    cdef int32_t* columns = job.columns
    cdef int faults = 0
    for entry in range(job.starts[block.top], job.starts[block.bottom]):
        faults |= values[entry] == 0
    for i in range(block.top, block.bottom):
        for entry in range(job.starts[i] + 1, job.starts[i + 1]):
            faults |= columns[entry] <= columns[entry - 1]
    return faults


def is_canonical(matrix, int n_threads):
    """Tell whether a CSR matrix stores no zero, and each of its rows has ascending columns.

    If so, the matrix is marked, which spares SciPy a pass of its own on one thread.
    """
    # The kernels would convert wider indices, which costs more than SciPy's own check.
    if matrix.indices.dtype != np.int32:
        return matrix.has_canonical_format and matrix.data.all()
    cdef Canonical job = Canonical(matrix, False, n_threads)
    job.values = job.hold(matrix.data, np.float64 if job.type else np.float32)
    job.is_faulty = is_faulty = np.zeros(job.n_tasks, np.uint8)
    job.execute()
    if is_faulty.any():
        return False
    matrix.has_canonical_format = True
    return True


cdef class CopyRuns(Job):
    cdef:
        const uintptr_t[::1] sources
        const int64_t[::1] starts  # of the runs in the output, in bytes
        char* out

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t at, n = self.sources.shape[0]
        cdef int64_t start
        for at in range(task * n // self.n_tasks, (task + 1) * n // self.n_tasks):
            start = self.starts[at]
            memcpy(self.out + start, <char*> self.sources[at], self.starts[at + 1] - start)


cdef object gather(list arrays, dtype, runs, int n_threads):
    """Fill the output between each two `starts` from one of the arrays, from its `firsts` on."""
    owners, firsts, starts = runs
    cdef CopyRuns job = CopyRuns(np.float32, starts[len(owners)] // LEAST_PER_TASK + 1, n_threads)
    out = np.empty(starts[len(owners)], dtype)
    bases = np.array([<uintptr_t> job.hold(array, dtype) for array in arrays], np.uintp)
    job.sources = bases[owners] + firsts.astype(np.uintp) * out.itemsize
    job.starts, job.out = starts * out.itemsize, <char*> job.hold(out, dtype)
    job.execute()
    return out


def gather_rows(matrices, rows, int n_threads):
    """Return these rows of CSR matrices that are stacked, without forming the stack."""
    heights = [matrix.shape[0] for matrix in matrices]
    owners = np.repeat(np.arange(len(matrices)), heights)[rows]
    firsts = np.concatenate([matrix.indptr[: matrix.shape[0]] for matrix in matrices])[rows]
    stops = np.concatenate([matrix.indptr[1:] for matrix in matrices])[rows]
    starts = np.append(0, np.cumsum(stops - firsts, dtype=np.int64))
    shape, runs = (len(owners), matrices[0].shape[1]), (owners, firsts, starts)
    index_type = np.result_type(*[matrix.indices.dtype for matrix in matrices])
    index_type = index_type if starts[len(owners)] < 2**31 else np.int64
    dtype = np.result_type(*[matrix.dtype for matrix in matrices])
    values = gather([matrix.data for matrix in matrices], dtype, runs, n_threads)
    columns = gather([matrix.indices for matrix in matrices], index_type, runs, n_threads)
    gathered = sparse.csr_array((values, columns, starts.astype(index_type)), shape)
    is_canonical(gathered, n_threads)
    return gathered


cdef class Center(Job):
    """Add up each task's rows or, once there are means, subtract those."""

    cdef:
        Py_ssize_t n_rows, width
        void* values
        void* means
        void* out
        double[:, ::1] sums

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        center_rows(self, task, <float*> self.values)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        center_rows(self, task, <double*> self.values)


cdef void center_rows(Center job, Py_ssize_t task, floating* values) noexcept nogil:
    cdef Py_ssize_t i, p, width = job.width
    cdef floating* means = <floating*> job.means
    cdef floating* out = <floating*> job.out
    cdef double* sums = &job.sums[task, 0]
    for i in range(task * job.n_rows // job.n_tasks, (task + 1) * job.n_rows // job.n_tasks):
        if means:
            for p in range(width):
                out[i * width + p] = values[i * width + p] - means[p]
        else:
            for p in range(width):
                sums[p] += values[i * width + p]


def center(tall, int n_threads=1):
    """Return a dense matrix less each column's mean: in float32 if it is, or else in float64."""
    out = np.empty(tall.shape, np.float32 if tall.dtype == np.float32 else np.float64)
    if not out.size:
        return out
    n_tasks = min(out.size // LEAST_PER_TASK, len(out) // ROWS_PER_TASK, 128) + 1
    cdef Center job = Center(out.dtype, n_tasks, n_threads)
    job.n_rows, job.width = out.shape
    job.values, job.out = job.hold(tall), job.hold(out)
    job.sums = sums = np.zeros((n_tasks, job.width))
    job.execute()
    job.means = job.hold(sums.sum(axis=0) / len(out))
    job.execute()
    return out


cdef class Columns(Job):
    """Mark the columns that each task's entries have or, given numbers for them, renumber those."""

    cdef:
        const int32_t[::1] old, numbers
        int32_t* out
        uint8_t[:, ::1] marks  # for each thread

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t n = self.old.shape[0], at
        cdef Py_ssize_t first = task * n // self.n_tasks, stop = (task + 1) * n // self.n_tasks
        if not n:
            return
        cdef const int32_t* old = &self.old[0]
        cdef uint8_t* marks
        if self.out:
            for at in range(first, stop):
                self.out[at] = self.numbers[old[at]]
        else:
            marks = &self.marks[thread, 0]
            for at in range(first, stop):
                marks[old[at]] = True


def mark_columns(matrix, int n_threads):
    """Tell the columns in which a CSR matrix has entries."""
    n_tasks = matrix.nnz // max(<Py_ssize_t> LEAST_PER_TASK, matrix.shape[1]) + 1
    cdef Columns job = Columns(np.float32, n_tasks, n_threads)
    job.old = np.ascontiguousarray(matrix.indices, np.int32)
    job.marks = marks = np.zeros((job.n_threads, matrix.shape[1]), np.uint8)
    job.execute()
    return marks.any(axis=0)


def keep_columns(matrix, is_kept, int n_threads):
    """Return a CSR matrix with these columns, which hold all entries. It shares the values."""
    cdef Columns job = Columns(np.float32, matrix.nnz // LEAST_PER_TASK + 1, n_threads)
    job.old = np.ascontiguousarray(matrix.indices, np.int32)
    job.numbers = np.cumsum(is_kept, dtype=np.int32) - 1
    numbers = np.empty(len(job.old), np.int32)
    job.out = <int32_t*> job.hold(numbers, np.int32)
    job.execute()
    shape = matrix.shape[0], np.count_nonzero(is_kept)
    kept = sparse.csr_array((matrix.data, numbers, matrix.indptr), shape)
    kept.has_sorted_indices = matrix.has_sorted_indices
    return kept
