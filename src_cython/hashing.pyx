"""Find near-parallel vectors by locality-sensitive hashing of their coordinates' signs."""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memset

from cdmafs._kernels.job cimport Job
from simd cimport dot, prefetch

import numpy as np

cdef extern from "hashing.hpp" namespace "simd" nogil:
    uint64_t sign_bits(int form, float* values)
    int count_ones(uint64_t bits)

cdef enum:
    WIDTH = 64
    AHEAD = 16  # rows

# The coordinates of a vector, whose signs fill one machine word.
SKETCH_WIDTH = WIDTH


cdef class Signs(Job):
    cdef:
        float* vectors
        uint64_t[::1] signs

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t row, n = self.signs.shape[0]
        for row in range(task * n // self.n_tasks, (task + 1) * n // self.n_tasks):
            self.signs[row] = sign_bits(self.form, self.vectors + row * WIDTH)


cdef object pack_signs(vectors, int n_threads):
    cdef Signs job = Signs(np.float32, len(vectors) // 4096 + 1, n_threads)
    job.vectors = <float*> job.hold(vectors)
    job.signs = signs = np.empty(len(vectors), np.uint64)
    job.execute()
    return signs


cdef class Collisions(Job):
    """Each task hashes by another run of the signs."""

    cdef:
        int n_bits
        double least
        float* vectors
        const uint64_t[::1] signs
        const int32_t[::1] rows
        const double[::1] claims
        int32_t[:, ::1] found

    cdef inline uint64_t slot(self, int32_t row, int offset) noexcept nogil:
        cdef uint64_t signs = self.signs[row]
        signs = signs << offset | signs >> (WIDTH - offset) % WIDTH
        return min(signs, ~signs) >> (WIDTH - self.n_bits)  # alike for a vector and its negative

    cdef inline bint is_parallel(self, Py_ssize_t first, Py_ssize_t second) noexcept nogil:
        # Unrelated vectors differ in about half of their signs, which spares reading them.
        if WIDTH // 4 < count_ones(self.signs[first] ^ self.signs[second]) < 3 * WIDTH // 4:
            return False
        cdef float* a = self.vectors + first * WIDTH
        cdef float* b = self.vectors + second * WIDTH
        cdef double squares = <double> dot(self.form, a, a, WIDTH) * dot(self.form, b, b, WIDTH)
        return abs(dot(self.form, a, b, WIDTH)) > self.least * sqrt(squares)

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef int32_t* table = <int32_t*> scratch
        cdef int32_t row, best
        cdef int offset = task * WIDTH // self.n_tasks
        cdef Py_ssize_t at, last = self.rows.shape[0] - 1
        memset(table, -1, sizeof(int32_t) << self.n_bits)
        for at in range(self.rows.shape[0]):
            prefetch(table + self.slot(self.rows[min(at + AHEAD, last)], offset))
            row = self.rows[at]
            best = table[self.slot(row, offset)]
            if best < 0 or self.claims[row] > self.claims[best]:
                table[self.slot(row, offset)] = row
        for at in range(self.rows.shape[0]):
            prefetch(table + self.slot(self.rows[min(at + AHEAD, last)], offset))
            row = self.rows[at]
            best = table[self.slot(row, offset)]
            if best != row and self.is_parallel(row, best):
                self.found[task, row] = best


def match_parallel(vectors, rows, claims, double least, Py_ssize_t n_hashes, int n_threads):
    """Return, for each hash and each vector, another that is nearly parallel to it, or -1.

    Only these rows take part. Each is compared with the first of highest claim that shares its
    hash, and matches if the size of their cosine exceeds `least`.
    """
    cdef Collisions job = Collisions(np.float32, n_hashes, n_threads)
    job.vectors, job.least = <float*> job.hold(vectors), least
    job.signs = pack_signs(vectors, n_threads)
    job.rows, job.claims = rows.astype(np.int32), claims
    job.n_bits = len(rows).bit_length() + 3  # so that few unrelated vectors share a hash
    job.found = found = np.full((n_hashes, len(vectors)), -1, np.int32)
    job.reserve(sizeof(int32_t) << job.n_bits)
    job.execute()
    return found
