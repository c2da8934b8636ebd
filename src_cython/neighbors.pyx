"""Exact nearest neighbours, by distance or by cosine, and the k best entries of a matrix's rows."""

from cython cimport floating
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t
from libcpp.atomic cimport atomic, memory_order_relaxed

from blas cimport Shape, gemm
from cdmafs._kernels.job cimport Job
from cdmafs._kernels.pairs cimport PairJob, Row, Tile
from ranking cimport Ranked, coarse, keep_lowest, replace_worst, sort
from simd cimport SCANNED, find_within, list_highest

import numpy as np

RANKED = np.dtype([("key", np.float64), ("index", np.int64)])

cdef enum:
    HEAPS_PER_TASK = 128


cdef class Search(PairJob):
    cdef:
        Py_ssize_t k
        bint needs_overlap
        Ranked* heaps  # threads x samples x k, the worst on top
        void* limits  # threads x samples: just above the worst that may still be among the best
        # Threads tell each other the limits of their tiles' rows, or each would fill heaps of its
        # own with what another has beaten. Any such limit is true, so no result depends on order.
        atomic[double]* told

    cdef void start_tile(self, int thread, Tile tile) noexcept nogil:
        if self.n_threads > 1 and self.single:
            share_limits(self, tile, <float*> self.limits + thread * self.n_samples, False)
        elif self.n_threads > 1:
            share_limits(self, tile, <double*> self.limits + thread * self.n_samples, False)

    cdef void finish_tile(
        self, Py_ssize_t task, int thread, Tile tile, void* values
    ) noexcept nogil:
        if self.single:
            share_limits(self, tile, <float*> self.limits + thread * self.n_samples, True)
        else:
            share_limits(self, tile, <double*> self.limits + thread * self.n_samples, True)

    cdef void visit_row(self, Row at, void* row) noexcept nogil:
        if self.single:
            scan_row(self, at, <float*> row)
        else:
            scan_row(self, at, <double*> row)


cdef void share_limits(Search job, Tile tile, floating* limits, bint tells) noexcept nogil:
    """Tell the limits of a tile's rows, or learn those of its columns."""
    cdef Py_ssize_t i
    cdef double told
    for i in range(tile.top if tells else tile.left, tile.bottom if tells else tile.right):
        told = job.told[i].load(memory_order_relaxed)
        if told < limits[i]:
            limits[i] = <floating> told
        elif tells:
            job.told[i].store(limits[i], memory_order_relaxed)


cdef inline double rounding(floating* values) noexcept nogil:
    return 16 * (FLT_EPSILON if floating is float else DBL_EPSILON)


cdef void scan_row(Search job, Row at, floating* dots) noexcept nogil:
    """Offer the row's near pairs, which a test in vectors finds."""
    cdef floating* norms = <floating*> job.norms
    cdef floating* limits = <floating*> job.limits + at.thread * job.n_samples
    cdef double noise = rounding(dots), both, distance
    cdef floating keep = <floating> (1 - 2 * noise)
    cdef int32_t[SCANNED] found
    cdef Py_ssize_t hit, j, first, run
    for run in range((at.count + SCANNED - 1) // SCANNED):
        first = run * SCANNED
        for hit in range(find_within(
            job.form, dots + first, norms[at.i], norms + at.left + first, keep,
            limits[at.i], limits + at.left + first, min(<Py_ssize_t> SCANNED, at.count - first),
            found,
        )):
            j = at.left + first + found[hit]
            if job.needs_overlap and dots[j - at.left] == 0:
                continue
            both = <double> norms[at.i] + norms[j]
            distance = both - 2 * dots[j - at.left]
            distance = coarse(distance) if distance > noise * both else 0
            offer(job, at.thread, at.i, Ranked(distance, j), limits)
            offer(job, at.thread, j, Ranked(distance, at.i), limits)


cdef inline void offer(
    Search job, int thread, Py_ssize_t i, Ranked item, floating* limits
) noexcept nogil:
    cdef Ranked* heap = job.heaps + (thread * job.n_samples + i) * job.k
    if item.first <= limits[i] and replace_worst(heap, job.k, item):
        limits[i] = min(limits[i], <floating> (heap[0].first * (1 + 1e-6)))


cdef class HeapJob(Job):
    """Give each task a run of samples, in the heaps of all of a search's threads."""

    cdef Search search

    def __init__(self, Search search):
        n_tasks = search.n_samples // HEAPS_PER_TASK + 1
        Job.__init__(self, np.float64, n_tasks, search.n_threads)
        self.search = search

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        cdef Py_ssize_t owner, i, n = self.search.n_samples, k = self.search.k
        for owner in range(self.search.n_threads):
            for i in range(task * HEAPS_PER_TASK, min((task + 1) * HEAPS_PER_TASK, n)):
                self.visit(self.search.heaps + (owner * n + i) * k, self.search.heaps + i * k, k)

    cdef void visit(self, Ranked* heap, Ranked* first, Py_ssize_t k) noexcept nogil:
        """Use one thread's heap of a sample, given the first thread's."""


cdef class EmptyHeaps(HeapJob):
    cdef void visit(self, Ranked* heap, Ranked* first, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(k):
            heap[at] = Ranked(INFINITY, -1)


cdef class MergeHeaps(HeapJob):
    cdef void visit(self, Ranked* heap, Ranked* first, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(k if heap != first else 0):
            replace_worst(first, k, heap[at])


def search(view, tiling, tasks, Py_ssize_t k, bint needs_overlap, int n_threads):
    """Return each sample's k nearest among the tasks' pairs: indices and squared distances.

    Each distance is computed once and offered to both samples. With `needs_overlap`, a pair whose
    dot product is zero is passed over.
    """
    cdef Search job = Search(view, tiling, tasks, n_threads)
    heaps = np.empty((job.n_threads, job.n_samples, k), RANKED)
    job.k, job.needs_overlap = k, needs_overlap
    job.heaps = <Ranked*> job.hold(heaps, RANKED)
    job.limits = job.hold(np.full((job.n_threads, job.n_samples), np.inf, job.dtype))
    job.told = <atomic[double]*> job.hold(np.full(job.n_samples, np.inf), np.float64)
    (<Job> EmptyHeaps(job)).execute()
    job.execute()
    (<Job> MergeHeaps(job)).execute()
    return lowest(heaps[0]["key"], k, n_threads, heaps[0]["index"])


cdef class MostSimilar(Job):
    cdef:
        Py_ssize_t width, n_candidates
        float* points
        float* ring
        const int64_t[::1] bounds, offsets, order, places
        int32_t[:, ::1] found

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t top = self.bounds[task], offset = self.offsets[task], i, at
        cdef Py_ssize_t n = self.found.shape[0], k = self.found.shape[1]
        cdef float* cosines
        gemm(
            Shape(self.bounds[task + 1] - top, self.n_candidates, self.width),
            self.points + top * self.width, self.ring + offset * self.width, True, scratch,
        )
        for i in range(top, self.bounds[task + 1]):
            cosines, at = scratch + (i - top) * self.n_candidates, (self.places[i] - offset + n) % n
            if at < self.n_candidates:
                cosines[at] = 0
            for at in range(
                list_highest(self.form, cosines, self.n_candidates, k, 0, 2, &self.found[i, 0])
            ):
                self.found[i, at] = self.order[offset + self.found[i, at]]


def most_similar(points, bounds, windows, Py_ssize_t k, int n_threads):
    """List, for each row of unit length, the k candidates with the largest positive cosines.

    `windows` holds an order of the rows, which closes to a ring, the offsets in it and a count. The
    rows between two of the `bounds` have that many candidates, from their offset on. Short lists
    are padded with -1.
    """
    order, offsets, n_candidates = windows
    cdef MostSimilar job = MostSimilar(np.float32, len(offsets), n_threads)
    job.order = ring = np.append(order, order[:n_candidates]).astype(np.int64)
    job.points, job.ring = <float*> job.hold(points), <float*> job.hold(points[ring])
    job.width, job.n_candidates = points.shape[1], n_candidates
    job.bounds, job.offsets = bounds.astype(np.int64), offsets.astype(np.int64)
    job.places = np.argsort(order).astype(np.int64)
    job.found = found = np.full((len(points), k), -1, np.int32)
    job.reserve(np.diff(bounds).max() * n_candidates * sizeof(float))
    if points.size:
        job.execute()
    return found


cdef class Lowest(Job):
    cdef:
        Py_ssize_t width, k
        double sign
        void* keys
        int64_t* names
        int64_t[:, ::1] best_names
        double[:, ::1] best_keys

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        pick_lowest(self, task, <float*> self.keys, <Ranked*> scratch)

    cdef void run_double(self, Py_ssize_t task, int thread, double* scratch) noexcept nogil:
        pick_lowest(self, task, <double*> self.keys, <Ranked*> scratch)


cdef void pick_lowest(Lowest job, Py_ssize_t task, floating* keys, Ranked* items) noexcept nogil:
    cdef Py_ssize_t i, at, count, n_rows = job.best_keys.shape[0]
    cdef double key, limit
    for i in range(task * n_rows // job.n_tasks, (task + 1) * n_rows // job.n_tasks):
        count, limit = 0, INFINITY
        for at in range(i * job.width, (i + 1) * job.width):
            key = coarse(job.sign * keys[at])
            if key <= limit and key < INFINITY:
                items[count] = Ranked(key, job.names[at] if job.names else at - i * job.width)
                count += 1
                # Cutting back now and then lets most later entries fail one comparison.
                if count == 4 * job.k:
                    count = keep_lowest(items, count, job.k)
                    limit = items[count - 1].first
        count = keep_lowest(items, count, job.k)
        sort(items, items + count)
        for at in range(count):
            job.best_keys[i, at], job.best_names[i, at] = items[at].first, items[at].second


def lowest(keys, Py_ssize_t k, int n_threads, names=None):
    """Return the names and the keys of each row's k lowest keys, in order.

    A name is the column's number unless `names` gives it. Infinite keys are passed over, and short
    rows are padded with -1 and infinity.
    """
    return pick(keys, 1, k, n_threads, names)


def highest(keys, Py_ssize_t k, int n_threads):
    """Return the columns and the keys of each row's k highest keys, in order."""
    columns, negated = pick(keys, -1, k, n_threads, None)
    return columns, -negated


cdef tuple pick(keys, double sign, Py_ssize_t k, int n_threads, names):
    n_rows = len(keys)
    cdef Lowest job = Lowest(keys.dtype, min(n_rows, keys.size // 4096 + 1), n_threads)
    job.width, job.k, job.sign = keys.shape[1], k, sign
    job.keys = job.hold(keys)
    if names is not None:
        job.names = <int64_t*> job.hold(names, np.int64)
    job.best_names = best_names = np.full((n_rows, k), -1, np.int64)
    job.best_keys = best_keys = np.full((n_rows, k), np.inf)
    job.reserve(4 * k * sizeof(Ranked))
    job.execute()
    return best_names, best_keys
