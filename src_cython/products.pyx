"""Threaded matrix products: sparse with dense panels, dense with dense, and sparse with sparse."""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.string cimport memset

from blas cimport Operand, Shape, strided_gemm
from cdmafs._kernels.entries cimport Block, BlockJob
from cdmafs._kernels.job cimport Csr, Job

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

# A tile's rows of the wide matrix take this many bytes, if a sparse row then has this many entries.
BYTES_PER_TILE, LEAST_PER_ROW = 2**17, 24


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


cdef class AddTerms(Job):
    cdef:
        Py_ssize_t n_terms
        void* terms
        double[::1] total

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        add_terms(self, task, <float*> self.terms)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        add_terms(self, task, <double*> self.terms)


cdef void add_terms(AddTerms job, Py_ssize_t task, floating* terms) noexcept nogil:
    cdef Py_ssize_t term, at, size = job.total.shape[0]
    cdef Py_ssize_t first = task * size // job.n_tasks, stop = (task + 1) * size // job.n_tasks
    cdef double* total = &job.total[0]
    for at in range(first, stop):
        total[at] = terms[at]
    for term in range(1, job.n_terms):
        for at in range(first, stop):
            total[at] += terms[term * size + at]


cdef object sum_of(terms, int n_threads):
    total = np.empty(terms.shape[1:])
    cdef AddTerms job = AddTerms(terms.dtype, min(terms.size >> 15, total.size) + 1, n_threads)
    job.n_terms, job.terms, job.total = len(terms), job.hold(terms), total.ravel()
    job.execute()
    return total


def blas_product(left, right, Py_ssize_t step, bint cuts_inner, int n_threads):
    """Multiply dense matrices, `step` rows at a time, or add each `step` inner in float64."""
    n_tasks = (left.shape[cuts_inner] - 1) // step + 1
    dtype = np.float32 if np.result_type(left, right) == np.float32 else np.float64
    cdef BlasProduct job = BlasProduct(dtype, n_tasks, n_threads)
    job.left, job.right = job.hold_operand(left), job.hold_operand(right)
    job.shape = Shape(left.shape[0], right.shape[1], left.shape[1])
    job.step, job.cuts_inner = step, cuts_inner
    out = np.empty((n_tasks,) * cuts_inner + (left.shape[0], right.shape[1]), dtype)
    job.out = job.hold(out)
    job.execute()
    return sum_of(out, n_threads) if cuts_inner else out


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
