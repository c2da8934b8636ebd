"""Threaded matrix products: sparse with dense panels, dense with dense, and sparse with sparse."""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint64_t, uintptr_t
from libc.string cimport memset

from blas cimport Operand, Shape, strided_gemm
from cdmafs._kernels.entries cimport Block, BlockJob
from cdmafs._kernels.job cimport Csr, Job
from ranking cimport Ranked, has_lower_index, keep_lowest, sort
from simd cimport prefetch

import numpy as np

from cdmafs._kernels.job import aligned_empty

cdef extern from "products.hpp" namespace "simd" nogil:
    cdef struct Cursor:
        const int32_t* column
        const int32_t* end
        const float* value

    void pass_rows(
        int form, bint spreads, Cursor* rows, Py_ssize_t n_rows, Py_ssize_t bound, float* tall,
        float* wide, Py_ssize_t width,
    )

cdef enum:
    ROWS_PER_TILE = 256

cdef Py_ssize_t ROWS_PER_TASK = 256
# A tile's rows of the wide matrix take this many bytes, if a sparse row then has this many entries.
BYTES_PER_TILE, LEAST_PER_ROW = 2**17, 24
cdef uint64_t GOLDEN_RATIO = 0x9E3779B97F4A7C15


cdef class PanelProduct(BlockJob):
    """Multiply tile by tile, so that a row of the wide matrix serves many entries while in cache.

    The wide matrix has a row for each sparse column, and the tall one for each sparse row. Tasks
    that take rows write the tall one, and tasks that take columns the wide one.
    """

    cdef:
        Py_ssize_t depth, step
        float* values
        float* tall
        float* wide

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Cursor[ROWS_PER_TILE] rows
        cdef Block block = self.block(task)
        cdef Py_ssize_t i, count, bound, top = block.top
        cdef int64_t first
        # The task clears its own part. Fresh memory that is read before it is written faults twice.
        if self.by_columns:
            clear_rows(self.wide, block.left, block.right, self.depth)
        else:
            clear_rows(self.tall, block.top, block.bottom, self.depth)
        while top < block.bottom:
            count, bound = min(<Py_ssize_t> ROWS_PER_TILE, block.bottom - top), block.left
            for i in range(count):
                first = self.first_entry(top + i, task)
                rows[i] = Cursor(
                    self.columns + first, self.columns + self.starts[top + i + 1],
                    self.values + first,
                )
            while bound < block.right:
                bound = min(bound + self.step, block.right)
                pass_rows(
                    self.form, self.by_columns, rows, count, bound, self.tall + top * self.depth,
                    self.wide, self.depth,
                )
            top += count


cdef void clear_rows(float* rows, Py_ssize_t top, Py_ssize_t bottom, Py_ssize_t n) noexcept nogil:
    memset(rows + top * n, 0, (bottom - top) * n * sizeof(float))


def panel_product(matrix, panels, bint is_transposed, int n_threads):
    """Return a sparse matrix, or its transpose, times a whole number of panels, in float32."""
    cdef PanelProduct job = PanelProduct(matrix, is_transposed, n_threads)
    job.depth, job.values = panels.shape[1], <float*> job.hold(job.matrix.data)
    out = aligned_empty((matrix.shape[is_transposed], job.depth), np.float32)
    job.tall = <float*> job.hold(panels if is_transposed else out)
    job.wide = <float*> job.hold(out if is_transposed else panels)
    n_tiles = min(
        4 * job.depth * job.width // BYTES_PER_TILE, matrix.nnz // (LEAST_PER_ROW * job.n_rows + 1)
    )
    job.step = job.width // max(n_tiles, 1) + 1
    job.execute()
    return out


cdef class BlasProduct(Job):
    cdef:
        Operand left, right
        Shape shape
        Py_ssize_t step
        bint cuts_inner
        void* out

    cdef Operand hold_operand(self, array) except *:
        """Point at a matrix that is stored by rows or by columns, which may lie apart."""
        array = np.require(array, self.dtype, "A")
        for is_transposed, stored in enumerate((array, array.T)):
            stride, step = np.array(stored.strides) // array.itemsize
            if step == 1 and stored.shape[1] <= stride < 2**31:
                self.held.append(array)
                return Operand(<void*> <uintptr_t> array.ctypes.data, stride, is_transposed)
        return Operand(self.hold(array), array.shape[1], False)

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        multiply_slice(self, task, <float*> self.out)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        multiply_slice(self, task, <double*> self.out)


cdef void multiply_slice(BlasProduct job, Py_ssize_t task, floating* out) noexcept nogil:
    cdef Shape shape = job.shape
    cdef Operand left = job.left, right = job.right
    cdef Py_ssize_t first = task * job.step
    if job.cuts_inner:
        shape.inner = min(job.step, shape.inner - first)
        left.values = <floating*> left.values + first * (left.stride if left.is_transposed else 1)
        right.values = <floating*> right.values + first * (
            1 if right.is_transposed else right.stride
        )
        out += task * shape.rows * shape.columns
    else:
        shape.rows = min(job.step, shape.rows - first)
        left.values = <floating*> left.values + first * (1 if left.is_transposed else left.stride)
        out += first * shape.columns
    strided_gemm(shape, left, right, out)


def blas_product(left, right, Py_ssize_t step, bint cuts_inner, int n_threads):
    """Multiply dense matrices, `step` rows at a time, or return the terms of each `step` inner."""
    n_tasks = (left.shape[cuts_inner] - 1) // step + 1
    dtype = np.float32 if np.result_type(left, right) == np.float32 else np.float64
    cdef BlasProduct job = BlasProduct(dtype, n_tasks, n_threads)
    job.left, job.right = job.hold_operand(left), job.hold_operand(right)
    job.shape = Shape(left.shape[0], right.shape[1], left.shape[1])
    job.step, job.cuts_inner = step, cuts_inner
    out = np.empty((n_tasks,) * cuts_inner + (left.shape[0], right.shape[1]), dtype)
    job.out = job.hold(out)
    job.execute()
    return out


cdef class DenseProduct(Job):
    cdef:
        Csr left, right
        const int64_t[::1] rows
        double[:, ::1] out

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        add_row_product(self, task, <float*> self.right.values)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        add_row_product(self, task, <double*> self.right.values)


cdef void add_row_product(DenseProduct job, Py_ssize_t task, floating* values) noexcept nogil:
    cdef int64_t entry, other, i = job.rows[task]
    cdef int32_t middle
    cdef double factor
    for entry in range(job.left.starts[i], job.left.starts[i + 1]):
        middle, factor = job.left.columns[entry], (<floating*> job.left.values)[entry]
        for other in range(job.right.starts[middle], job.right.starts[middle + 1]):
            job.out[task, job.right.columns[other]] += factor * values[other]


def add_product(out, left, rows, right, int n_threads):
    """Add left[rows] right to a float64 array."""
    cdef DenseProduct job = DenseProduct(left.dtype, len(rows), n_threads)
    job.left, job.right = job.hold_csr(left), job.hold_csr(right)
    job.rows, job.out = rows.astype(np.int64), out
    job.execute()


cdef class PrunedProduct(Job):
    cdef:
        Csr left, right
        Py_ssize_t n_rows, n_columns, keep
        int32_t[:, ::1] columns
        void* values

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        multiply_rows(self, task, <Ranked*> scratch, <float*> self.values)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        multiply_rows(self, task, <Ranked*> scratch, <double*> self.values)


cdef void multiply_rows(
    PrunedProduct job, Py_ssize_t task, Ranked* items, floating* out
) noexcept nogil:
    # `slots` is a hash table of each column's place in `items`, from 1. Sized for the row at hand,
    # it stays in cache where an entry for every column would not.
    cdef int32_t* slots = <int32_t*> (items + job.n_columns)
    cdef floating* values = <floating*> job.right.values
    cdef Py_ssize_t i, count, at, size
    cdef int64_t entry, other
    cdef int32_t middle, column
    cdef double factor
    for i in range(task * ROWS_PER_TASK, min((task + 1) * ROWS_PER_TASK, job.n_rows)):
        count, size = fetch_operands(job, i, values), 16
        while size < 4 * min(count, job.n_columns):
            size *= 2
        memset(slots, 0, size * sizeof(int32_t))
        count = 0
        for entry in range(job.left.starts[i], job.left.starts[i + 1]):
            middle, factor = job.left.columns[entry], (<floating*> job.left.values)[entry]
            for other in range(job.right.starts[middle], job.right.starts[middle + 1]):
                column = job.right.columns[other]
                at = (<uint64_t> column * GOLDEN_RATIO >> 32) & (size - 1)
                while slots[at] and items[slots[at] - 1].second != column:
                    at = (at + 1) & (size - 1)
                if slots[at] == 0:
                    items[count] = Ranked(0, column)
                    count += 1
                    slots[at] = count
                items[slots[at] - 1].first -= factor * values[other]
        count = keep_lowest(items, count, job.keep)
        sort(items, items + count, has_lower_index)
        for at in range(count):
            job.columns[i, at] = items[at].second
            out[i * job.keep + at] = -items[at].first


cdef Py_ssize_t fetch_operands(PrunedProduct job, Py_ssize_t i, floating* values) noexcept nogil:
    """Count row i's terms, and ask the memory for what the next two rows will read."""
    cdef int64_t* starts = job.left.starts
    cdef int64_t entry, first, last
    cdef Py_ssize_t count = 0, next_row = min(i + 1, job.n_rows), after = min(i + 2, job.n_rows)
    for entry in range(starts[after], starts[min(i + 3, job.n_rows)]):
        prefetch(job.right.starts + job.left.columns[entry])
    for entry in range(starts[next_row], starts[after]):
        first = job.right.starts[job.left.columns[entry]]
        last = max(first, job.right.starts[job.left.columns[entry] + 1] - 1)
        prefetch(job.right.columns + first)
        prefetch(job.right.columns + last)
        prefetch(values + first)
        prefetch(values + last)
    for entry in range(starts[i], starts[next_row]):
        first = job.left.columns[entry]
        count += job.right.starts[first + 1] - job.right.starts[first]
    return count


def pruned_product(left, right, Py_ssize_t keep, int n_threads):
    """Return the columns and values of each row's `keep` largest entries, padded with zeros."""
    n_rows = left.shape[0]
    cdef PrunedProduct job = PrunedProduct(left.dtype, (n_rows - 1) // ROWS_PER_TASK + 1, n_threads)
    job.left, job.right = job.hold_csr(left), job.hold_csr(right)
    job.n_rows, job.n_columns, job.keep = n_rows, right.shape[1], keep
    job.columns = columns = np.zeros((n_rows, keep), np.int32)
    values = np.zeros((n_rows, keep), job.dtype)
    job.values = job.hold(values)
    job.reserve(job.n_columns * sizeof(Ranked) + (8 * job.n_columns + 16) * sizeof(int32_t))
    job.execute()
    return columns, values
