"""Passes over the entries of a dense or CSR matrix of any real type, which is read in place.

A result for each row comes from tasks that take whole rows, and one for each column from tasks that
take whole columns. No two tasks add to one sum, so the cuts between them change no bit.
"""

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uintptr_t

from cdmafs._kernels.job cimport Job
from simd cimport prefetch

import numpy as np

from cdmafs._kernels.job import aligned_zeros

cdef extern from "entries.hpp" namespace "simd" nogil:
    cdef struct Run:
        double* x
        int32_t* columns
        Py_ssize_t first, count
        int form

    void load[T](Run run, T* values, Py_ssize_t stride)
    void take_sizes(Run run)
    void square(Run run)
    double weighted_sum(Run run, double* weights)
    void survey(Run run, double* totals, Py_ssize_t width)
    void add_powers(Run run, double weight, double* totals, Py_ssize_t width)
    void store(Run run, double factor, double* weights, float* out)
    void store_logarithms(Run run, double divisor, float* out)
    int32_t* seek(int32_t* begin, int32_t* end, double share, Py_ssize_t column)

cdef enum:
    RUN = 1024  # entries that are held in float64 at a time, in the nearest cache
    AHEAD = 2  # rows
    LINE = 16  # columns in a cache line

# The types that are read as they are, in the order of `EntryJob.fill`. Others are converted.
TYPES = [np.dtype(code) for code in ("f4", "f8", "i8", "i4", "i2", "i1", "u4", "u2", "u1")]
# A task has at least this many entries, and a block of columns this many from a typical row.
LEAST_PER_TASK, LEAST_PER_ROW = 2**15, 16
# A block of dense columns is whole vectors wide, and its sums stay in cache.
DENSE_STEP, MOST_DENSE_COLUMNS = 64, 2048


cdef class BlockJob(Job):
    """Give each task a run of rows or a block of columns."""

    def __init__(self, matrix, bint by_columns, int n_threads):
        self.n_rows, self.width = matrix.shape
        self.by_columns, is_sparse = by_columns, not isinstance(matrix, np.ndarray)
        most = max(1, (matrix.nnz if is_sparse else matrix.size) // LEAST_PER_TASK)
        if not by_columns:
            count = min(most, 16 * n_threads)
            bounds = np.arange(count + 1) * self.n_rows // count
        elif is_sparse:
            most = min(most, matrix.nnz // (LEAST_PER_ROW * self.n_rows + 1))
            count = max(1, min(most, n_threads))  # each further block costs a search in each row
            some = np.sort(matrix.indices[:: matrix.nnz // (2048 * count) + 1])
            bounds = np.r_[0, some[np.arange(1, count) * len(some) // count], self.width]
            self.shares = np.arange(count + 1) / count
        else:
            step = min(self.width // min(most, 4 * n_threads), MOST_DENSE_COLUMNS)
            step = max(step - step % DENSE_STEP, DENSE_STEP)
            bounds = np.append(np.arange(0, self.width, step), self.width)
        self.bounds = bounds.astype(np.int64)
        Job.__init__(self, np.float32, len(bounds) - 1, n_threads)
        if is_sparse:
            if by_columns and not matrix.has_sorted_indices:
                matrix = matrix.sorted_indices()
            self.starts = <int64_t*> self.hold(matrix.indptr, np.int64)
            self.columns = <int32_t*> self.hold(matrix.indices, np.int32)
        self.matrix, values = matrix, matrix.data if is_sparse else matrix
        values = values.view(np.uint8) if values.dtype == bool else values
        values = values if values.dtype in TYPES else values.astype(np.float64)
        self.held.append(values)
        self.data, self.type = <char*> <uintptr_t> values.ctypes.data, TYPES.index(values.dtype)
        self.row_stride, self.stride = (0, *values.strides) if is_sparse else values.strides

    cdef Block block(self, Py_ssize_t task) noexcept nogil:
        if self.by_columns:
            return Block(0, self.n_rows, self.bounds[task], self.bounds[task + 1])
        return Block(self.bounds[task], self.bounds[task + 1], 0, self.width)

    cdef int64_t first_entry(self, Py_ssize_t i, Py_ssize_t task) noexcept nogil:
        """Find where a task's entries start in row i of a sparse matrix."""
        if not self.by_columns:
            return self.starts[i]
        return seek(
            self.columns + self.starts[i], self.columns + self.starts[i + 1], self.shares[task],
            self.bounds[task],
        ) - self.columns


cdef inline void fetch_span(BlockJob job, Py_ssize_t i, Py_ssize_t task) noexcept nogil:
    """Ask the memory for a span's start and end. The processor foresees the rest of a long one."""
    cdef int64_t line, start = job.starts[i], length = job.starts[i + 1] - start
    cdef int64_t first = start + <int64_t> (job.shares[task] * length)
    cdef int64_t stop = start + <int64_t> (job.shares[task + 1] * length)
    for line in range(first // LINE, min(stop // LINE, first // LINE + 12)):
        prefetch(job.columns + line * LINE)
        prefetch(job.data + line * LINE * job.stride)
    prefetch(job.columns + stop)


cdef class EntryJob(BlockJob):
    """Visit runs of entries in float64, after their sizes or squares are taken."""

    cdef:
        bint takes_sizes, takes_squares
        double* by_row
        double* by_column

    def __init__(self, matrix, bint by_columns, int n_threads, sizes=False, squares=False):
        BlockJob.__init__(self, matrix, by_columns, n_threads)
        self.takes_sizes, self.takes_squares = sizes, squares
        self.reserve(RUN * sizeof(double))

    cdef double* hold_optional(self, array) except? NULL:
        if array is None:
            return NULL
        return <double*> self.hold(array, np.float64)

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Block block = self.block(task)
        cdef Py_ssize_t i
        for i in range(block.top, block.bottom):
            if not self.columns:
                self.visit_span(i, block.left, block.right, scratch)
            elif not self.by_columns:
                self.visit_span(i, self.starts[i], self.starts[i + 1], scratch)
            else:
                if i + AHEAD < self.n_rows:
                    fetch_span(self, i + AHEAD, task)
                self.visit_span(
                    i, self.first_entry(i, task), self.first_entry(i, task + 1), scratch
                )

    cdef void visit_span(
        self, Py_ssize_t i, int64_t first, int64_t stop, void* scratch
    ) noexcept nogil:
        """Use these of a sparse matrix's entries, or of a dense one's columns, in row i."""
        cdef Run run
        run.x, run.form = <double*> scratch, self.form
        while first < stop:
            run.first, run.count = first, min(<int64_t> RUN, stop - first)
            run.columns = self.columns + first if self.columns else NULL
            self.fill(run, self.data + i * self.row_stride + first * self.stride)
            if self.takes_sizes:
                take_sizes(run)
            if self.takes_squares:
                square(run)
            self.visit(i, run)
            first += RUN

    cdef void fill(self, Run run, char* source) noexcept nogil:
        if self.type == 0:
            load(run, <float*> source, self.stride)
        elif self.type == 1:
            load(run, <double*> source, self.stride)
        elif self.type == 2:
            load(run, <int64_t*> source, self.stride)
        elif self.type == 3:
            load(run, <int32_t*> source, self.stride)
        elif self.type == 4:
            load(run, <int16_t*> source, self.stride)
        elif self.type == 5:
            load(run, <int8_t*> source, self.stride)
        elif self.type == 6:
            load(run, <uint32_t*> source, self.stride)
        elif self.type == 7:
            load(run, <uint16_t*> source, self.stride)
        else:
            load(run, <uint8_t*> source, self.stride)

    cdef void visit(self, Py_ssize_t i, Run run) noexcept nogil:
        """Use a run of row i."""

    cdef object total_columns(self, list starts):
        """Run the job, and return a row for each of the columns' totals that start so."""
        totals = aligned_zeros((len(starts) * self.width,), np.float64)
        self.by_column = self.hold_optional(totals)
        totals = totals.reshape((len(starts), self.width), order="F" if self.columns else "C")
        for row, start in enumerate(starts):
            if start:
                totals[row] = start
        self.execute()
        return totals


cdef class Survey(EntryJob):
    cdef void visit(self, Py_ssize_t i, Run run) noexcept nogil:
        survey(run, self.by_column, self.width)


def survey_columns(matrix, int n_threads):
    """Return rows that count non-zero values and NaN, and hold the least and greatest stored."""
    return (<Survey> Survey(matrix, True, n_threads)).total_columns([0, 0, np.inf, -np.inf])


cdef class ColumnSums(EntryJob):
    cdef void visit(self, Py_ssize_t i, Run run) noexcept nogil:
        cdef double weight = self.by_row[i] if self.by_row else 1
        add_powers(run, weight, self.by_column, self.width)


def column_sums(matrix, int n_threads, row_weights=None, *, sizes=False):
    """Return each column's sum and its sum of squares, after weighting the rows.

    With `sizes` the values lose their sign, and NaN is 0.
    """
    cdef ColumnSums job = ColumnSums(matrix, True, n_threads, sizes)
    job.by_row = job.hold_optional(row_weights)
    return job.total_columns([0, 0])


cdef class RowSums(EntryJob):
    cdef void visit(self, Py_ssize_t i, Run run) noexcept nogil:
        self.by_row[i] += weighted_sum(run, self.by_column)


def row_sums(matrix, column_weights, int n_threads, *, sizes=False, squares=False):
    """Return each row's weighted sum of its values, of their sizes, or of their squares."""
    cdef RowSums job = RowSums(matrix, False, n_threads, sizes, squares)
    sums = np.zeros(job.n_rows)
    job.by_row, job.by_column = job.hold_optional(sums), job.hold_optional(column_weights)
    job.execute()
    return sums


cdef class Store(EntryJob):
    cdef float* out

    cdef void visit(self, Py_ssize_t i, Run run) noexcept nogil:
        store(run, self.by_row[i] if self.by_row else 1, self.by_column, self.place(i, run))

    cdef float* place(self, Py_ssize_t i, Run run) noexcept nogil:
        return self.out + run.first + (0 if self.columns else i * self.width)

    cdef object write(self, out):
        if out is None:
            shape = self.matrix.data.shape if self.columns else self.matrix.shape
            out = np.empty(shape, np.float32)
        self.out = <float*> self.hold(out)
        self.execute()
        return out


def rescale(matrix, row_weights, column_weights, int n_threads):
    """Multiply the rows and the columns of a C-ordered or CSR matrix of float32, in place."""
    cdef Store job = Store(matrix, False, n_threads)
    out = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if out.dtype != np.float32 or not out.flags.carray:
        raise ValueError("Only a writable, contiguous matrix of float32 is rescaled in place.")
    job.by_row, job.by_column = job.hold_optional(row_weights), job.hold_optional(column_weights)
    job.write(out)


cdef class Logarithms(Store):
    cdef void visit(self, Py_ssize_t i, Run run) noexcept nogil:
        store_logarithms(run, self.by_row[i], self.place(i, run))


def log_ratios(matrix, divisors, int n_threads):
    """Return log(1 + |x| / its row's divisor) with the sign of x, for each entry, in float32."""
    cdef Logarithms job = Logarithms(matrix, False, n_threads)
    job.by_row = job.hold_optional(divisors)
    return job.write(None)
