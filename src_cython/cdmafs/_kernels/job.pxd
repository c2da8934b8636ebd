from libc.stdint cimport int32_t, int64_t


cdef struct Csr:
    int64_t* starts
    int32_t* columns
    void* values  # of the job's floating type


cdef class Job:
    cdef:
        object dtype
        bint single
        int form, n_threads
        Py_ssize_t n_tasks
        list held
        char* scratch
        Py_ssize_t scratch_bytes
        bint stopped
        double next_poll
        object interruption

    cdef void* hold(self, array, dtype=*) except? NULL
    cdef Csr hold_csr(self, matrix) except *
    cdef void* allocate(self, Py_ssize_t n_bytes) except NULL
    cdef int reserve(self, Py_ssize_t n_bytes) except -1
    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil
    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil
    cdef bint interrupted(self, int thread) noexcept nogil
    cdef int execute(self) except -1
