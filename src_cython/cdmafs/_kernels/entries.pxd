from libc.stdint cimport int32_t, int64_t

from cdmafs._kernels.job cimport Job


cdef struct Block:
    # A task's rows [top, bottom) and columns [left, right).
    Py_ssize_t top, bottom, left, right


cdef class BlockJob(Job):
    cdef:
        object matrix  # with sorted indices, if it is cut by columns
        Py_ssize_t n_rows, width
        char* data
        Py_ssize_t row_stride, stride  # in bytes
        int type
        int64_t* starts  # these two are NULL for a dense matrix
        int32_t* columns
        bint by_columns
        const int64_t[::1] bounds  # of the tasks' rows, or of their columns
        const double[::1] shares  # of a sparse matrix's entries, that lie left of each bound

    cdef Block block(self, Py_ssize_t task) noexcept nogil
    cdef int64_t first_entry(self, Py_ssize_t i, Py_ssize_t task) noexcept nogil
