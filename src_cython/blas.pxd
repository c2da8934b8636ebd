# The only use of BLAS. Matrices here are stored by rows, and BLAS reads them by columns, so each
# call computes the transposed product.

from cython cimport floating
from scipy.linalg.cython_blas cimport dgemm, sgemm


cdef struct Shape:
    # Of a product: rows x inner times inner x columns.
    int rows, columns, inner


cdef inline void gemm(
    Shape shape, floating* a, floating* b, bint transpose_b, floating* out
) noexcept nogil:
    """Set out = a b, or a b' with `transpose_b`. All three matrices are contiguous."""
    cdef char plain = b"N"
    cdef char b_layout = b"T" if transpose_b else b"N"
    cdef int b_stride = shape.inner if transpose_b else shape.columns
    cdef floating one = 1, zero = 0
    if floating is float:
        sgemm(
            &b_layout, &plain, &shape.columns, &shape.rows, &shape.inner,
            &one, b, &b_stride, a, &shape.inner, &zero, out, &shape.columns,
        )
    else:
        dgemm(
            &b_layout, &plain, &shape.columns, &shape.rows, &shape.inner,
            &one, b, &b_stride, a, &shape.inner, &zero, out, &shape.columns,
        )
