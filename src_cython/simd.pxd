# Declarations of the vectorised loops, which simd.hpp documents.

from libc.stdint cimport int32_t, int64_t


cdef extern from "simd.hpp" namespace "simd" nogil:
    enum:
        PANEL
        SCANNED
        STRIP_BYTES
        SUM_BYTES

    int widest_form()
    void prefetch(const void* address)
    T exp_negative[T](T x)
    void dots_to_kernel[T](int form, T* row, T norm, T* norms, Py_ssize_t count)
    void weigh_kernel[T](int form, T* row, T slope, T shift, T* shifts, Py_ssize_t count)
    void weigh_kernel_toward[T](
        int form, T* row, T* targets, T slope, T shift, T* shifts, Py_ssize_t count
    )
    T dot[T](int form, T* a, T* b, Py_ssize_t count)
    double lower_and_square[T](int form, T* row, Py_ssize_t count)
    double accumulate[T](int form, T* row, double* totals, Py_ssize_t count)
    void add_products[T](int form, double* totals, double factor, T* a, T* b, Py_ssize_t count)
    void combine[T](int form, T* out, double x, T* a, double y, T* b, Py_ssize_t count)
    Py_ssize_t list_highest(
        int form, float* row, Py_ssize_t count, Py_ssize_t k, float low, float high, int32_t* found
    )
    void scatter_add[T](T* row, T factor, int32_t* places, T* values, Py_ssize_t count)
    T gather_dot[T](T* row, int32_t* places, T* values, Py_ssize_t count)
    void multiply_panel[T](
        int form, int64_t* starts, int32_t* columns, T* values, T* panel, T* out, Py_ssize_t n_rows
    )
    void strip_dots[T](
        int form, int32_t* columns, T* values, Py_ssize_t count, T* weights, T* strip, T* out
    )
    void strip_products[T](
        int form, int32_t* columns, T* values, Py_ssize_t count, T* row, T* strip, T* sums
    )
    Py_ssize_t find_within[T](
        int form, T* dots, T norm, T* norms, T keep, T limit, T* limits, Py_ssize_t count,
        int32_t* found,
    )
