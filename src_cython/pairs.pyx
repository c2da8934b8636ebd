"""Walk over pairs of samples tile by tile, handing each row of dot products to a subclass.

The dense columns' share of a tile is one matrix product. The sparse columns' share is found row by
row: scattered through the columns that the row touches or, if those are fairly full, from a dense
strip of the tile's samples.
"""

from cython cimport floating
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from blas cimport Shape, gemm
from cdmafs._kernels.job cimport Csr, Job
from simd cimport STRIP_BYTES, dots_to_kernel, scatter_add, strip_dots

import numpy as np

BYTES_PER_STRIP_COLUMN = STRIP_BYTES


cdef class PairJob(Job):
    """Visit the pairs j < i of a `Weighted` view that the tasks of a `Tiling` cover."""

    def __init__(self, view, tiling, tasks, int n_threads):
        packed = view.packed
        Job.__init__(self, packed.dtype, len(tasks), n_threads)
        self.n_samples, self.n_dense = packed.dense.shape
        self.n_sparse = packed.by_row.shape[1]
        self.n_scaled = view.scaled.shape[1]
        self.dense = self.hold(packed.dense)
        self.scaled = self.hold(view.scaled)
        self.norms = self.hold(view.norms)
        self.sparse_weights = self.hold(view.sparse_weights)
        self.by_row = self.hold_csr(packed.by_row)
        self.places = <int32_t*> self.hold(packed.by_column.indices, np.int32)
        self.column_values = self.hold(packed.by_column.data)
        self.run_starts = <int64_t*> self.hold(packed.run_starts, np.int64)
        self.run_stops = <int64_t*> self.hold(packed.run_stops, np.int64)
        self.tiles = tiling.tiles
        self.tasks = tasks
        self.tile_size = (tiling.height if self.n_dense else 1) * tiling.width
        self.reserve((self.tile_size + tiling.height * self.n_dense) * self.dtype.itemsize)
        if packed.uses_strips:
            self.strip_width = STRIP_BYTES // self.dtype.itemsize
            self.strip_size = (self.n_sparse + 1) * self.strip_width
            self.strips = self.allocate(self.n_threads * (self.n_sparse + 1) * STRIP_BYTES)

    cdef void start_tile(self, int thread, Tile tile) noexcept nogil:
        """Prepare for the rows of a tile."""

    cdef void visit_row(self, Row at, void* row) noexcept nogil:
        """Use, and perhaps overwrite, one row of dot products."""

    cdef void finish_tile(
        self, Py_ssize_t task, int thread, Tile tile, void* values
    ) noexcept nogil:
        """Use what `visit_row` left in the tile. Scratch for height x n_dense values follows it."""

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        walk_tiles(self, task, thread, scratch)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        walk_tiles(self, task, thread, scratch)


cdef void walk_tiles(PairJob job, Py_ssize_t task, int thread, floating* values) noexcept nogil:
    cdef Py_ssize_t index, i, width, count
    cdef Tile tile
    cdef floating* row
    cdef floating* scaled = <floating*> job.scaled
    cdef floating* strip = <floating*> job.strips + thread * job.strip_size
    for index in range(job.tasks[task, 0], job.tasks[task, 1]):
        if job.interrupted(thread):
            return
        tile.top, tile.bottom = job.tiles[index, 0], job.tiles[index, 1]
        tile.left, tile.right = job.tiles[index, 2], job.tiles[index, 3]
        width = tile.right - tile.left
        job.start_tile(thread, tile)
        if job.strip_width:
            fill_strip(job, tile, strip, True)
        if job.n_scaled:
            gemm(
                Shape(tile.bottom - tile.top, width, job.n_scaled),
                scaled + tile.top * job.n_scaled, scaled + tile.left * job.n_scaled, True, values,
            )
        for i in range(tile.top, tile.bottom):
            # With no dense column nothing needs the whole tile, and one row stays in cache.
            row = values + (i - tile.top) * width if job.n_dense else values
            count = max(0, min(i, tile.right) - tile.left)
            if not job.n_scaled:
                memset(row, 0, count * sizeof(floating))
            if job.strip_width:
                add_strip_dots(job, i, strip, row, count)
            elif job.n_sparse:
                scatter_dots(job, i, row)
            job.visit_row(Row(i, tile.left, count, task, (i - tile.top) * width, thread), row)
            if job.n_dense:
                memset(row + count, 0, (width - count) * sizeof(floating))
        job.finish_tile(task, thread, tile, values)
        if job.strip_width:
            fill_strip(job, tile, strip, False)


cdef void fill_strip(PairJob job, Tile tile, floating* strip, bint with_values) noexcept nogil:
    """Write the sparse entries of the tile's samples into the strip, or clear them again."""
    cdef Py_ssize_t j
    cdef int64_t entry
    for j in range(tile.left, tile.right):
        for entry in range(job.by_row.starts[j], job.by_row.starts[j + 1]):
            strip[job.by_row.columns[entry] * job.strip_width + j - tile.left] = (
                (<floating*> job.by_row.values)[entry] if with_values else 0
            )


cdef void add_strip_dots(
    PairJob job, Py_ssize_t i, floating* strip, floating* row, Py_ssize_t count
) noexcept nogil:
    cdef floating* dots = strip + job.n_sparse * job.strip_width
    cdef int64_t first = job.by_row.starts[i]
    cdef Py_ssize_t j
    strip_dots(
        job.form, job.by_row.columns + first, <floating*> job.by_row.values + first,
        job.by_row.starts[i + 1] - first, <floating*> job.sparse_weights, strip, dots,
    )
    for j in range(count):
        row[j] += dots[j]


cdef void scatter_dots(PairJob job, Py_ssize_t i, floating* row) noexcept nogil:
    cdef floating* weights = <floating*> job.sparse_weights
    cdef floating* values = <floating*> job.column_values
    cdef int64_t entry, run
    cdef floating factor
    for entry in range(job.by_row.starts[i], job.by_row.starts[i + 1]):
        factor = weights[job.by_row.columns[entry]] * (<floating*> job.by_row.values)[entry]
        if factor != 0:
            run = job.run_starts[entry]
            scatter_add(row, factor, job.places + run, values + run, job.run_stops[entry] - run)


cdef class Weigh(Job):
    cdef:
        Py_ssize_t n_samples, n_dense, n_scaled, rows_per_task
        const int64_t[::1] active
        void* roots
        void* sparse_weights
        void* dense
        void* scaled
        void* norms
        Csr by_row

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        weigh_rows(self, task, <float*> self.scaled)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        weigh_rows(self, task, <double*> self.scaled)


cdef void weigh_rows(Weigh job, Py_ssize_t task, floating* scaled) noexcept nogil:
    cdef Py_ssize_t i, p, first = task * job.rows_per_task
    cdef int64_t entry
    cdef floating value
    cdef double norm
    for i in range(first, min(first + job.rows_per_task, job.n_samples)):
        norm = 0
        for p in range(job.n_scaled):
            value = (<floating*> job.dense)[i * job.n_dense + job.active[p]]
            value *= (<floating*> job.roots)[p]
            scaled[i * job.n_scaled + p] = value
            norm += value * value
        for entry in range(job.by_row.starts[i], job.by_row.starts[i + 1]):
            value = (<floating*> job.by_row.values)[entry]
            norm += (<floating*> job.sparse_weights)[job.by_row.columns[entry]] * value * value
        (<floating*> job.norms)[i] = norm


def weigh(packed, dense_weights, sparse_weights, int n_threads):
    """Return the dense columns of non-zero weight times their weights' roots, and the rows' norms.

    The norms are weighted and squared, and take in the sparse columns too.
    """
    n_samples, n_dense = packed.dense.shape
    rows_per_task = max(128, n_samples // 1024)
    cdef Weigh job = Weigh(packed.dtype, (n_samples - 1) // rows_per_task + 1, n_threads)
    active = np.flatnonzero(dense_weights).astype(np.int64)
    scaled = np.empty((n_samples, len(active)), packed.dtype)
    norms = np.empty(n_samples, packed.dtype)
    job.n_samples, job.n_dense, job.n_scaled = n_samples, n_dense, len(active)
    job.rows_per_task = rows_per_task
    job.active = active
    job.roots = job.hold(np.sqrt(dense_weights[active]))
    job.sparse_weights = job.hold(sparse_weights)
    job.dense = job.hold(packed.dense)
    job.by_row = job.hold_csr(packed.by_row)
    job.scaled, job.norms = job.hold(scaled), job.hold(norms)
    job.execute()
    return scaled, norms


cdef class FillKernel(PairJob):
    cdef void* kernel

    cdef void visit_row(self, Row at, void* row) noexcept nogil:
        if self.single:
            fill_row(self, at, <float*> row)
        else:
            fill_row(self, at, <double*> row)


cdef void fill_row(FillKernel job, Row at, floating* row) noexcept nogil:
    cdef floating* norms = <floating*> job.norms
    cdef floating* kernel = <floating*> job.kernel
    cdef Py_ssize_t j
    dots_to_kernel(job.form, row, norms[at.i], norms + at.left, at.count)
    for j in range(at.left, at.left + at.count):
        kernel[at.i * job.n_samples + j] = row[j - at.left]
        kernel[j * job.n_samples + at.i] = row[j - at.left]


def kernel_matrix(view, tiling, int n_threads):
    """Return exp(-squared distance) between all samples."""
    cdef FillKernel job = FillKernel(view, tiling, tiling.tasks, n_threads)
    kernel = np.eye(job.n_samples, dtype=job.dtype)
    job.kernel = job.hold(kernel)
    job.execute()
    return kernel
