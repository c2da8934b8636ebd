"""The row-normalised RBF kernel of a panel, and what each further column would add to its fit.

The panel's rows u have unit length, so the kernel is Q_ij = softmax over j != i of beta u_i'u_j.
Only the rows of Q that belong to some anchor samples are formed, a few at a time. A `panel` holds
some columns of u, the rows' squared lengths before scaling, and the other columns' Gram matrix
before scaling, or None.
"""

from libc.math cimport exp
from libc.stdint cimport int32_t
from libc.string cimport memset

from cdmafs._kernels.job cimport Job
from simd cimport PANEL, list_highest

import numpy as np

from cdmafs._kernels.job import aligned_empty

cdef extern from "neighborhood.hpp" namespace "simd" nogil:
    cdef cppclass Pair[T]:
        const T* first
        const T* second
        T first_norm, second_norm, cosine

    cdef struct Voters:
        const int32_t* samples
        Py_ssize_t count
        const float* cosines
        const float* norms
        const float* values
        const float* embedding
        Py_ssize_t depth

    cdef struct Strided:
        const float* values
        Py_ssize_t n_rows, depth, stride

    void multiply_packed(
        int form, Strided a, float* b, Py_ssize_t step, Py_ssize_t count, bint adds, float* out
    )
    void add_scaled(int form, float* totals, float x, float* a, float* b, Py_ssize_t count)
    T maximum[T](int form, T* row, Py_ssize_t count)
    void softmax_sums[T](
        int form, T* row, T top, T beta, T* weights, double* sums, Py_ssize_t count
    )
    void add_rises[T](int form, T* totals, Pair[T] pair, Py_ssize_t count)
    void add_exp_rises[T](int form, T* totals, Pair[T] pair, T beta, T cap, Py_ssize_t count)
    void add_votes(
        int form, float* weights, float* votes, Py_ssize_t i, Voters voters, float beta,
        Py_ssize_t count,
    )
    void add_less_logs(
        int form, double* totals, float x, float* a, float y, float* b, float floor,
        Py_ssize_t count,
    )
    Py_ssize_t pass_weights(
        float* weights, Py_ssize_t first, Py_ssize_t stop, double level, double* passed
    )

cdef enum:
    ANCHORS_PER_TASK = 8
    VALUES_PER_TASK = 16384  # that are only copied

# A column can raise one entry of the kernel by at most exp(CAP), which keeps the sums finite.
cdef float CAP = 10
# A few draws from Q cannot show that a column lowers a row's sum to less than this share.
cdef float FLOOR = 1e-3
# An anchor's cosine with itself, which leaves it no weight at any precision in use.
cdef float FAR = -1e9


cdef object padded(rows, Py_ssize_t multiple):
    """Add rows of zeros, up to a multiple of this many."""
    missing = (multiple - len(rows) % multiple) % multiple
    return np.pad(rows, ((0, missing), (0, 0))) if missing else rows


cdef class Pack(Job):
    """Turn each run of samples on its side, as `multiply_packed` reads it."""

    cdef:
        const float[:, ::1] rows
        float[:, :, ::1] panels

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t i, p, n = self.panels.shape[0], last = self.rows.shape[0] - 1
        for i in range(task * n // self.n_tasks * PANEL, (task + 1) * n // self.n_tasks * PANEL):
            for p in range(self.rows.shape[1]):
                self.panels[i // PANEL, p, i % PANEL] = self.rows[min(i, last), p]


cdef object pack(rows, int n_threads):
    cdef Pack job = Pack(np.float32, rows.size // VALUES_PER_TASK + 1, n_threads)
    panels = aligned_empty(((len(rows) - 1) // PANEL + 1, rows.shape[1], PANEL), np.float32)
    job.rows, job.panels = np.ascontiguousarray(rows, np.float32), panels
    job.execute()
    return panels


cdef class AnchorJob(Job):
    """Find each anchor's cosines with all samples."""

    cdef:
        Py_ssize_t n, stride, width, n_anchors, n_columns
        float beta
        float* directions
        float* anchor_directions
        int32_t* anchors
        float* norms
        float* gram  # of further columns, or null
        float* scales
        # If there are candidate columns: their values, and sums by task.
        float* values
        double[:, ::1] totals

    def __init__(self, panel, anchors, float beta, Py_ssize_t room, int n_threads):
        directions, norms, gram = panel
        Job.__init__(self, np.float32, (len(anchors) - 1) // ANCHORS_PER_TASK + 1, n_threads)
        self.n, self.width = directions.shape
        self.n_anchors, self.beta = len(anchors), beta
        panels = pack(directions, n_threads)
        self.directions, self.stride = <float*> self.hold(panels), len(panels) * PANEL
        self.anchor_directions = <float*> self.hold(padded(directions[anchors], ANCHORS_PER_TASK))
        self.anchors = <int32_t*> self.hold(anchors, np.int32)
        self.norms = <float*> self.hold(norms)
        if gram is not None:
            self.gram, self.scales = <float*> self.hold(gram), <float*> self.hold(norms**-0.5)
        self.reserve((ANCHORS_PER_TASK * self.stride + room) * sizeof(float))

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t first = task * ANCHORS_PER_TASK, at, i
        cdef Py_ssize_t count = min(<Py_ssize_t> ANCHORS_PER_TASK, self.n_anchors - first)
        cdef float* cosines
        cdef float* values = self.anchor_directions + first * self.width
        cdef Strided rows = Strided(values, count, self.width, self.width)
        multiply_packed(
            self.form, rows, self.directions, self.width * PANEL, self.stride, False, scratch
        )
        for at in range(first, first + count):
            cosines = scratch + (at - first) * self.stride
            i = self.anchors[at]
            if self.gram:
                add_scaled(
                    self.form, cosines, self.scales[i], self.gram + i * self.n, self.scales, self.n
                )
            cosines[i] = FAR
            self.use_row(at, cosines, scratch + ANCHORS_PER_TASK * self.stride)

    cdef void use_row(self, Py_ssize_t at, float* cosines, float* room) noexcept nogil:
        """Use an anchor's row."""

    cdef object mean_by_column(self, values):
        """Run the job on these candidate columns."""
        self.n_columns = values.shape[1]
        self.values = <float*> self.hold(values)
        self.totals = totals = np.zeros((self.n_tasks, self.n_columns))
        self.execute()
        return totals.sum(axis=0) / self.n_anchors


cdef class MomentsJob(AnchorJob):
    cdef double[:, ::1] moments

    cdef void use_row(self, Py_ssize_t at, float* cosines, float* room) noexcept nogil:
        cdef float top = maximum(self.form, cosines, self.n)
        self.moments[at, 0] = top
        softmax_sums(self.form, cosines, top, self.beta, room, &self.moments[at, 1], self.n)


def softmax_moments(panel, anchors, float beta, int n_threads):
    """Return the log of each anchor's row sum, and the mean and variance of its cosines in Q."""
    cdef MomentsJob job = MomentsJob(panel, anchors, beta, len(panel[0]), n_threads)
    job.moments = moments = np.empty((len(anchors), 4))
    job.execute()
    top, total, first, second = moments.T
    mean = first / total
    return np.log(total) + beta * top, top + mean, second / total - mean**2


cdef class GainsJob(AnchorJob):
    cdef:
        Py_ssize_t n_neighbors, n_draws
        int32_t* neighbors
        double* offsets

    cdef void use_row(self, Py_ssize_t at, float* cosines, float* room) noexcept nogil:
        cdef float* rises = room
        cdef float* growths = rises + self.n_columns
        cdef float* weights = growths + self.n_columns
        cdef Py_ssize_t i = self.anchors[at], j, k
        memset(rises, 0, 2 * self.n_columns * sizeof(float))
        for k in range(self.n_neighbors):
            j = self.neighbors[at * self.n_neighbors + k]
            add_rises(self.form, rises, self.pair(i, j, cosines[j]), self.n_columns)

        # Systematic sampling: the draws lie at equal steps along the row's cumulative sum.
        cdef double[3] sums
        cdef float top = maximum(self.form, cosines, self.n)
        softmax_sums(self.form, cosines, top, self.beta, weights, sums, self.n)
        cdef double passed = 0, step = sums[0] / self.n_draws
        cdef Py_ssize_t last = self.n - 1 - (i == self.n - 1)
        j = -1
        for k in range(self.n_draws):
            j += pass_weights(weights, j + 1, last + 1, (k + self.offsets[at]) * step, &passed)
            add_exp_rises(
                self.form, growths, self.pair(i, j, cosines[j]), self.beta, CAP, self.n_columns
            )

        cdef float per_neighbor = self.beta / self.n_neighbors, per_draw = exp(CAP) / self.n_draws
        cdef double* totals = &self.totals[at // ANCHORS_PER_TASK, 0]
        add_less_logs(
            self.form, totals, per_neighbor, rises, per_draw, growths, FLOOR, self.n_columns
        )

    cdef Pair[float] pair(self, Py_ssize_t i, Py_ssize_t j, float cosine) noexcept nogil:
        cdef Pair[float] pair
        pair.first, pair.second = self.values + i * self.n_columns, self.values + j * self.n_columns
        pair.first_norm, pair.second_norm, pair.cosine = self.norms[i], self.norms[j], cosine
        return pair


def gains(panel, values, draws, float beta, int n_threads):
    """Return how much each column of `values` would raise the mean of log Q over true neighbours.

    `draws` holds the anchors, a row of true neighbours for each, how many draws of Q each takes,
    and the offset of those in [0, 1).
    """
    anchors, neighbors, n_draws, offsets = draws
    room = 2 * values.shape[1] + len(panel[0])
    cdef GainsJob job = GainsJob(panel, anchors, beta, room, n_threads)
    job.n_neighbors, job.n_draws = neighbors.shape[1], n_draws
    job.neighbors = <int32_t*> job.hold(neighbors, np.int32)
    job.offsets = <double*> job.hold(offsets, np.float64)
    return job.mean_by_column(values)


cdef class PuritiesJob(AnchorJob):
    cdef:
        Py_ssize_t n_nearest, depth
        float* embedding

    cdef void use_row(self, Py_ssize_t at, float* cosines, float* room) noexcept nogil:
        cdef float* weights = room
        cdef float* votes = weights + self.n_columns
        cdef int32_t* nearest = <int32_t*> (votes + self.n_columns)
        cdef Py_ssize_t p, count
        count = list_highest(self.form, cosines, self.n, self.n_nearest, -2, 2, nearest)
        cdef Voters voters = Voters(
            nearest, count, cosines, self.norms, self.values, self.embedding, self.depth
        )
        memset(weights, 0, 2 * self.n_columns * sizeof(float))
        add_votes(self.form, weights, votes, self.anchors[at], voters, self.beta, self.n_columns)
        for p in range(self.n_columns):
            if weights[p] > 0:
                self.totals[at // ANCHORS_PER_TASK, p] += votes[p] / weights[p]


def purities(panel, values, truth, float beta, int n_threads):
    """Return, for the panel with each column of `values`, the mean of sum_j Q_ij e_i'e_j.

    `truth` holds the anchors i, the embedding e, and a count. Each row of Q covers that many
    samples: the nearest before the column is added. `beta` must be at most 15.
    """
    anchors, embedding, n_nearest = truth
    room = 2 * values.shape[1] + n_nearest
    cdef PuritiesJob job = PuritiesJob(panel, anchors, beta, room, n_threads)
    job.n_nearest, job.depth = n_nearest, embedding.shape[1]
    job.embedding = <float*> job.hold(embedding)
    return job.mean_by_column(values)
