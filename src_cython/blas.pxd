# The only use of BLAS. Matrices here are stored by rows, and BLAS reads them by columns, so each
# call computes the transposed product.

from cython cimport floating
from scipy.linalg.cython_blas cimport dgemm, sgemm

cdef extern from * nogil:
    """
    // SciPy's BLAS takes 32-bit or 64-bit sizes, by its build, and older versions do not name the
    // type. The compiler reads it from the routine.
    template <class Int, class Real, class... Rest>
    static inline void call_gemm(
        void (*routine)(char*, char*, Int*, Rest...),
        int n_rows, int n_columns, int n_inner, Real* a, Real* b, bool transpose_b, Real* out
    ) {
        Int rows = n_rows, columns = n_columns, inner = n_inner;
        char plain = 'N', b_layout = transpose_b ? 'T' : 'N';
        Int b_stride = transpose_b ? inner : columns;
        Real one = 1, zero = 0;
        routine(&b_layout, &plain, &columns, &rows, &inner,
                &one, b, &b_stride, a, &inner, &zero, out, &columns);
    }
    """
    void call_gemm(...)


cdef struct Shape:
    # Of a product: rows x inner times inner x columns.
    int rows, columns, inner


cdef inline void gemm(
    Shape shape, floating* a, floating* b, bint transpose_b, floating* out
) noexcept nogil:
    """Set out = a b, or a b' with `transpose_b`. All three matrices are contiguous."""
    if floating is float:
        call_gemm(sgemm, shape.rows, shape.columns, shape.inner, a, b, transpose_b, out)
    else:
        call_gemm(dgemm, shape.rows, shape.columns, shape.inner, a, b, transpose_b, out)
