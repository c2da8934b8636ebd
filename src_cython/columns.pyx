"""Work on a dense matrix a block of columns at a time, so that several passes read memory once."""

from cython cimport floating
from libc.stdint cimport uintptr_t

from cdmafs._kernels.job cimport Job
from simd cimport PANEL

import numpy as np

from cdmafs._kernels.job import aligned_empty

cdef extern from "columns.hpp" namespace "simd" nogil:
    enum:
        BLOCK
        BLOCK_DEPTH

    cdef cppclass Columns[T]:
        const T* values
        Py_ssize_t n_rows, count, row_stride, stride
        int form

    void fit_block "simd::fit_z_scores" [T](
        Columns[T] block, double* limits, double* fitted, Py_ssize_t width
    )
    void write_z_scores[T](Columns[T] block, double* fitted, Py_ssize_t width, float* out)
    void multiply_block[T](
        Columns[T] block, bint squares, float* panels, Py_ssize_t width, float* out, double* sums,
        Py_ssize_t stride, float* copy,
    )

# A task takes neighbouring blocks, up to about this many values.
VALUES_PER_TASK = 2**17


cdef class ColumnJob(Job):
    """Read a matrix of float32 or float64 in place, whatever its layout."""

    cdef:
        Py_ssize_t n_rows, width, row_stride, stride, step
        void* values

    def __init__(self, dense, int n_threads):
        dtype = np.float32 if np.can_cast(dense.dtype, np.float32) else np.float64
        dense = np.require(dense, dtype, "A")
        self.n_rows, self.width = dense.shape
        self.step = BLOCK * (VALUES_PER_TASK // (BLOCK * self.n_rows + 1) + 1)
        Job.__init__(self, dtype, (self.width + self.step - 1) // self.step, n_threads)
        self.held.append(dense)
        self.values = <void*> <uintptr_t> dense.ctypes.data
        self.row_stride, self.stride = np.array(dense.strides) // dense.itemsize

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t left = task * self.step, right = min(left + self.step, self.width)
        while left < right:
            self.visit(left, scratch)
            left += BLOCK

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        self.run_single(task, thread, <float*> scratch)

    cdef void visit(self, Py_ssize_t left, float* scratch) noexcept nogil:
        """Use the block that starts at this column."""


cdef Columns[floating] block_at(ColumnJob job, floating* values, Py_ssize_t left) noexcept nogil:
    cdef Columns[floating] block
    block.values, block.form = values + left * job.stride, job.form
    block.n_rows, block.count = job.n_rows, min(<Py_ssize_t> BLOCK, job.width - left)
    block.row_stride, block.stride = job.row_stride, job.stride
    return block


cdef class ZScoreFit(ColumnJob):
    cdef:
        double* limits
        double* fitted

    cdef void visit(self, Py_ssize_t left, float* scratch) noexcept nogil:
        cdef double* limits = self.limits + left
        cdef double* fitted = self.fitted + left
        if self.single:
            fit_block(block_at(self, <float*> self.values, left), limits, fitted, self.width)
        else:
            fit_block(block_at(self, <double*> self.values, left), limits, fitted, self.width)


def fit_z_scores(dense, limits, int n_threads):
    """Return rows with each column's two ends, and its mean and standard deviation within them.

    The ends lie `limits` mean absolute deviations from the mean.
    """
    cdef ZScoreFit job = ZScoreFit(dense, n_threads)
    fitted = np.empty((4, job.width))
    job.limits = <double*> job.hold(limits, np.float64)
    job.fitted = <double*> job.hold(fitted, np.float64)
    job.execute()
    return fitted


cdef class ZScores(ColumnJob):
    cdef:
        double* fitted
        float* out

    cdef void visit(self, Py_ssize_t left, float* scratch) noexcept nogil:
        cdef double* fitted = self.fitted + left
        cdef float* out = self.out + left
        if self.single:
            write_z_scores(block_at(self, <float*> self.values, left), fitted, self.width, out)
        else:
            write_z_scores(block_at(self, <double*> self.values, left), fitted, self.width, out)


def z_scores(dense, fitted, int n_threads):
    """Return the z-scores under the rows that `fit_z_scores` gave, in float32."""
    cdef ZScores job = ZScores(dense, n_threads)
    out = np.empty(dense.shape, np.float32)
    job.fitted, job.out = <double*> job.hold(fitted, np.float64), <float*> job.hold(out, np.float32)
    job.execute()
    return out


cdef class TransposedProduct(ColumnJob):
    cdef:
        Py_ssize_t depth
        bint squares
        float* panels
        float* out
        double* sums

    cdef void visit(self, Py_ssize_t left, float* scratch) noexcept nogil:
        multiply_block(
            block_at(self, <float*> self.values, left), self.squares, self.panels, self.depth,
            self.out + left * self.depth, self.sums + left if self.sums else NULL, self.width,
            scratch,
        )


def transposed_product(dense, thin, int n_threads, sums=None, bint squares=False):
    """Return the transpose of a matrix of float32 times a thin one.

    The columns' sums and sums of squares are added to the two rows of `sums`, if it is given. With
    `squares`, the matrix's squared deviations from its columns' means stand for it.
    """
    if dense.dtype != np.float32:
        raise ValueError("Only a matrix of float32 is multiplied in blocks.")
    cdef TransposedProduct job = TransposedProduct(dense, n_threads)
    job.depth, job.squares = (thin.shape[1] + PANEL - 1) // PANEL * PANEL, squares
    padded = np.zeros((job.n_rows, job.depth), np.float32)
    padded[:, :thin.shape[1]] = thin
    panels = padded.reshape(job.n_rows, job.depth // PANEL, PANEL).transpose(1, 0, 2)
    out = aligned_empty((job.width + 3, job.depth), np.float32)
    job.panels, job.out = <float*> job.hold(panels), <float*> job.hold(out)
    if sums is not None:
        job.sums = <double*> job.hold(sums, np.float64)
    job.reserve(BLOCK * BLOCK_DEPTH * sizeof(float))
    job.execute()
    return out[:job.width, :thin.shape[1]]
