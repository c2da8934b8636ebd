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
        int n_rows, int n_columns, int n_inner, Real* a, bool transpose_a, int stride_a,
        Real* b, bool transpose_b, int stride_b, Real* out
    ) {
        Int rows = n_rows, columns = n_columns, inner = n_inner, lda = stride_a, ldb = stride_b;
        char a_layout = transpose_a ? 'T' : 'N', b_layout = transpose_b ? 'T' : 'N';
        Real one = 1, zero = 0;
        routine(&b_layout, &a_layout, &columns, &rows, &inner,
                &one, b, &ldb, a, &lda, &zero, out, &columns);
    }
    """
    void call_gemm(...)


cdef struct Shape:
    # Of a product: rows x inner times inner x columns.
    int rows, columns, inner


cdef struct Operand:
    void* values
    int stride  # between the stored rows
    bint is_transposed


cdef inline void strided_gemm(Shape shape, Operand a, Operand b, floating* out) noexcept nogil:
    """Set the contiguous matrix out = a b."""
    if floating is float:
        call_gemm(
            sgemm, shape.rows, shape.columns, shape.inner, <float*> a.values, a.is_transposed,
            a.stride, <float*> b.values, b.is_transposed, b.stride, out,
        )
    else:
        call_gemm(
            dgemm, shape.rows, shape.columns, shape.inner, <double*> a.values, a.is_transposed,
            a.stride, <double*> b.values, b.is_transposed, b.stride, out,
        )


cdef inline void gemm(
    Shape shape, floating* a, floating* b, bint transpose_b, floating* out
) noexcept nogil:
    """Set out = a b, or a b' with `transpose_b`. All three matrices are contiguous."""
    cdef int stride = shape.inner if transpose_b else shape.columns
    strided_gemm(shape, Operand(a, shape.inner, False), Operand(b, stride, transpose_b), out)
