"""The row-normalised RBF kernel of a panel, and what each further column would add to its fit.

The panel's rows u have unit length, so the kernel is Q_ij = softmax over j != i of beta u_i'u_j.
Only the rows of Q that belong to some anchor samples are formed, a few at a time.
"""

from libc.math cimport exp
from libc.stdint cimport int32_t
from libc.string cimport memset

from blas cimport Shape, gemm
from cdmafs._kernels.job cimport Job
from simd cimport (
    Pair, add_exp_rises, add_less_logs, add_rises, maximum, pass_weights, softmax_sums,
)

import numpy as np

cdef enum:
    ANCHORS_PER_TASK = 16

# A column can raise one entry of the kernel by at most exp(CAP), which keeps the sums finite.
cdef float CAP = 10
# A few draws from Q cannot show that a column lowers a row's sum to less than this share.
cdef float FLOOR = 1e-3
# An anchor's cosine with itself, which leaves it no weight at any precision in use.
cdef float FAR = -1e9


cdef class SoftmaxJob(Job):
    """Find each anchor's row of Q, and its moments."""

    cdef:
        Py_ssize_t n, width, n_anchors
        float beta
        float* directions
        float* anchor_directions
        int32_t* anchors
        double[:, ::1] moments

    def __init__(self, directions, anchors, float beta, Py_ssize_t room, int n_threads):
        Job.__init__(self, np.float32, (len(anchors) - 1) // ANCHORS_PER_TASK + 1, n_threads)
        self.n, self.width = directions.shape
        self.n_anchors, self.beta = len(anchors), beta
        self.directions = <float*> self.hold(directions)
        self.anchor_directions = <float*> self.hold(directions[anchors])
        self.anchors = <int32_t*> self.hold(anchors, np.int32)
        self.moments = np.empty((len(anchors), 4))
        self.reserve(((ANCHORS_PER_TASK + 1) * self.n + room) * sizeof(float))

    cdef void run_single(self, Py_ssize_t task, int thread, float* scratch) noexcept nogil:
        cdef Py_ssize_t first = task * ANCHORS_PER_TASK, at
        cdef Py_ssize_t count = min(<Py_ssize_t> ANCHORS_PER_TASK, self.n_anchors - first)
        cdef float* weights = scratch + ANCHORS_PER_TASK * self.n
        cdef float* cosines
        cdef float top
        gemm(
            Shape(count, self.n, self.width),
            self.anchor_directions + first * self.width, self.directions, True, scratch,
        )
        for at in range(first, first + count):
            cosines = scratch + (at - first) * self.n
            cosines[self.anchors[at]] = FAR
            self.moments[at, 0] = top = maximum(self.form, cosines, self.n)
            softmax_sums(self.form, cosines, top, self.beta, weights, &self.moments[at, 1], self.n)
            self.use_row(at, cosines, weights)

    cdef void use_row(self, Py_ssize_t at, float* cosines, float* weights) noexcept nogil:
        """Do more with an anchor's row. The job's own scratch memory follows the weights."""


cdef class GainsJob(SoftmaxJob):
    """Also estimate each column's gain, from given neighbours and from draws of Q."""

    cdef:
        Py_ssize_t n_columns, n_neighbors, n_draws
        float* values
        float* norms
        int32_t* neighbors
        double* offsets
        double[:, ::1] totals  # by task

    cdef void use_row(self, Py_ssize_t at, float* cosines, float* weights) noexcept nogil:
        cdef float* rises = weights + self.n
        cdef float* growths = rises + self.n_columns
        cdef Py_ssize_t i = self.anchors[at], j, k
        memset(rises, 0, 2 * self.n_columns * sizeof(float))
        for k in range(self.n_neighbors):
            j = self.neighbors[at * self.n_neighbors + k]
            add_rises(self.form, rises, self.pair(i, j, cosines[j]), self.n_columns)

        # Systematic sampling: the draws lie at equal steps along the row's cumulative sum.
        cdef double passed = 0, step = self.moments[at, 1] / self.n_draws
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


def softmax_moments(directions, anchors, float beta, int n_threads):
    """Return the log of each anchor's row sum, and the mean and variance of its cosines in Q."""
    cdef SoftmaxJob job = SoftmaxJob(directions, anchors, beta, 0, n_threads)
    job.execute()
    top, total, first, second = np.asarray(job.moments).T
    mean = first / total
    return np.log(total) + beta * top, top + mean, second / total - mean**2


def gains(panel, values, draws, float beta, int n_threads):
    """Return how much each column of `values` would raise the mean of log Q over true neighbours.

    `panel` holds the rows' directions and squared lengths. `draws` holds the anchors, a row of true
    neighbours for each, how many draws of Q each takes, and the offset of those in [0, 1).
    """
    directions, norms = panel
    anchors, neighbors, n_draws, offsets = draws
    cdef GainsJob job = GainsJob(directions, anchors, beta, 2 * values.shape[1], n_threads)
    job.n_columns, job.n_neighbors, job.n_draws = values.shape[1], neighbors.shape[1], n_draws
    job.values, job.norms = <float*> job.hold(values), <float*> job.hold(norms)
    job.neighbors = <int32_t*> job.hold(neighbors, np.int32)
    job.offsets = <double*> job.hold(offsets, np.float64)
    job.totals = totals = np.zeros((job.n_tasks, job.n_columns))
    job.execute()
    return totals.sum(axis=0) / len(anchors)
