from libc.stdint cimport int32_t, int64_t

from cdmafs._kernels.job cimport Csr, Job


cdef struct Tile:
    # Rows [top, bottom) against the samples [left, right) that come before each row.
    Py_ssize_t top, bottom, left, right


cdef struct Row:
    # Sample i against `count` samples from `left` on, and who is working on it.
    Py_ssize_t i, left, count, task
    Py_ssize_t offset  # of the row's start in its tile
    int thread


cdef class PairJob(Job):
    cdef:
        Py_ssize_t n_samples, n_dense, n_sparse, n_scaled, tile_size
        # Each thread's strip and one row of its width, if the sparse columns are held that way.
        Py_ssize_t strip_width, strip_size
        void* strips
        void* dense
        void* scaled
        void* norms
        void* sparse_weights
        Csr by_row
        void* column_values
        int32_t* places
        int64_t* run_starts
        int64_t* run_stops
        const int64_t[:, ::1] tiles
        const int64_t[:, ::1] tasks

    cdef void start_tile(self, int thread, Tile tile) noexcept nogil
    cdef void visit_row(self, Row at, void* row) noexcept nogil
    cdef void finish_tile(self, Py_ssize_t task, int thread, Tile tile, void* values) noexcept nogil
