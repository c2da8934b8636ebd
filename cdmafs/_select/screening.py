"""Judge a view's columns under a linear kernel, in one pass, and select forward among the best.

For a set of centred columns x_p, the normalised alignment is sum_p a_p / sqrt(sum_pq Q_pq), where
a_p is the column's relevance and Q_pq = (x_p'x_q)^2 the redundancy of a pair. It is the limit of
the RBF alignment as the bandwidth grows, and cheap enough to optimise one column at a time.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse

from cdmafs._compute.moments import Moments, moments
from cdmafs._compute.products import inner_products, map_rows
from cdmafs._compute.workers import MOST_WHOLE_ROWS, SOLVED_ROWS, Algorithm
from cdmafs._core.arrays import density, largest, or_one, take_rows
from cdmafs._core.records import Prepared, Status
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._fuse.targets import FusedTarget, Target
from cdmafs._kernels import products
from cdmafs._kernels.entries import column_sums
from cdmafs._kernels.rows import center, take_block
from cdmafs._prepare.scaling import in_single_precision
from cdmafs._select.selection import choose_count

_COPY_CORRELATION = 0.95
_BATCH = 64
_MOST_CACHED_VALUES = 2**25
_WORKING_SET = 2000
# A column differs between batches if they leave it less than this share of its variance.
_UNSHIFTED = 0.8
# Above this density, BLAS multiplies columns faster than the sparse kernel does.
_MOST_SPARSE_PRODUCT = 0.1
_GLANCE = 128  # rows that show that density
_LEAST_KEPT = 0.01  # of a component of the target that no column of the view follows
# A column is eligible if the target explains this much of it, relative to the d-th best. Noise
# follows the target a little too, and could outbid a marker that is charged for redundancy.
_LEAST_SHARE = 0.5
_MARKERS = 20  # of each component, which are eligible in any case
# A target of low rank misses fine structure, to which a column of counts adds in proportion to its
# variance. It is credited as if it had this squared correlation with a typical component.
_VARIANCE_CREDIT = 0.4


class Redundancy:
    """Q, whose rows are computed when first needed."""

    def __init__(self, X: Matrix, n_threads: int) -> None:
        """Take a view, dense or sparse, whose columns' means do not dwarf their spread."""
        self._X, self._n_threads = X, n_threads
        self._rows: dict[int, Floats] = {}
        self._transpose = X.T.tocsr() if sparse.issparse(X) else None
        self._sums, squares = column_sums(X, n_threads)
        #: Each column's sum of squares about its mean.
        self.scatter = np.maximum(squares - self._sums**2 / X.shape[0], 0)

    def row(self, columns: Indices, priority: Floats, place: int) -> Floats:
        """Return Q's row for `columns[place]`; those of highest priority are computed with it."""
        column = int(columns[place])
        if column not in self._rows:
            if len(self._rows) * len(self.scatter) > _MOST_CACHED_VALUES:
                self._rows.clear()
            is_known = np.isin(columns, [column, *self._rows], kind="table")
            is_wanted = (priority > -np.inf) & ~is_known
            best = np.argsort(-priority[is_wanted], kind="stable")[: _BATCH - 1]
            self._compute(np.append(column, columns[is_wanted][best]))
        return self._rows[column]

    def rows(self, columns: Indices) -> Iterator[Floats]:
        """Yield Q's rows for these columns."""
        places = np.arange(len(columns))
        return (self.row(columns, np.where(places < at, -np.inf, 0), at) for at in places.tolist())

    def copies_of(self, columns: Indices) -> Mask:
        """Tell the columns that are near copies of any of these."""
        leasts = (_COPY_CORRELATION**2 * own * self.scatter for own in self.scatter[columns])
        return reduce(np.logical_or, map(np.greater, self.rows(columns), leasts))

    def _compute(self, columns: Indices) -> None:
        rows: Floats = np.outer(self._sums[columns] / -self._X.shape[0], self._sums)
        if sparse.issparse(self._X):
            products.add_product(rows, self._transpose, columns, self._X, self._n_threads)
        else:
            rows += inner_products(self._X.take(columns, axis=1), self._X, self._n_threads)
        self._rows.update(zip(columns.tolist(), np.square(rows, out=rows), strict=True))


def forward_path(
    relevance: Floats, redundancy: Redundancy, is_included: Mask, is_informative: Mask
) -> Iterator[tuple[int, float]]:
    """Yield the columns as they are added, each with the alignment that it brings, up to a factor.

    Included columns come first, and a relevance of -inf rules a column out. Near copies of chosen
    columns are skipped while an informative column is left.
    """
    allowed = np.flatnonzero(relevance > -np.inf)
    # What each allowed column would add to the numerator, and to the squared denominator.
    gains, scatter = relevance[allowed], redundancy.scatter[allowed]
    costs = np.maximum(scatter**2, np.finfo(float).tiny)
    gained = spent = 0.0
    is_copy = np.zeros(len(allowed), dtype=bool)
    is_fresh, is_due = is_informative[allowed], is_included[allowed]
    for _ in allowed:
        alignments = (gained + gains) / np.sqrt(spent + costs)
        if is_due.any():
            alignments[~is_due] = -np.inf
        elif is_fresh.any():
            alignments[is_copy] = -np.inf
        # Equal columns differ by rounding error; the first of them wins.
        best = alignments.max()
        place = int((alignments >= best - 1e-11 * abs(best)).argmax())
        yield int(allowed[place]), float(best)
        gained, spent = gained + gains[place], spent + costs[place]
        gains[place], is_due[place] = -np.inf, False
        overlaps = redundancy.row(allowed, alignments, place)[allowed]
        costs += 2 * overlaps
        is_copy |= overlaps > _COPY_CORRELATION**2 * scatter[place] * scatter
        is_fresh &= ~is_copy
        is_fresh[place] = False


class Screen:
    """A view's columns under a linear kernel. For target factors F, the graph is F F'.

    The target is free of batches and covariates, so the part of a column that follows them earns
    nothing. It does not make the column ineligible, but forward selection charges for it.
    """

    def __init__(self, target: Target, at: int, algorithm: Algorithm) -> None:
        view, (factors, is_signal) = target.views[at], target.factors(at)
        self._n_threads = algorithm.workers.n_threads
        self.X, self.unit = in_single_precision(view)
        n, width = self.X.shape
        factors = view.residuals(factors)
        sizes = np.einsum("ij,ij->j", factors, factors, dtype=np.float64)
        columns = residual_moments(self.X, factors, view, slice(None), self._n_threads)
        self.scatter, self.within = columns.scatter, columns.within
        # A component that another view sees, and this one does not, would only add noise. So each
        # column's likelihood ratio for each component is set against the largest that chance gives.
        explained, peaks = _explained_shares(columns, self._n_threads)
        chance = or_one(2 * np.log(width * max(len(sizes), 1)) / n)
        # A column also helps to make the target, the more so the narrower its view is.
        shares = isinstance(target, FusedTarget) * target.view_weights / target.view_weights.sum()
        by_itself = 1 + shares[at] * n / (2 * width) * ~is_signal
        best = -np.log1p(-(peaks / or_one(sizes)).clip(max=1 - 1e-6))
        kept = np.clip(best / (chance * by_itself) - 1, _LEAST_KEPT, 1)
        # A component's weight grows with its group, so the markers of a small group are far less
        # relevant than those of a large one. So each component above the noise names its own.
        bars = np.where(is_signal & (kept == 1), -np.expm1(-2 * chance) * sizes, np.inf)
        self._is_marker, may_mark = np.zeros(width, bool), view.candidates & view.is_original
        for component in np.flatnonzero(bars < np.inf):
            own = np.flatnonzero((explained[:, component] > np.float32(bars[component])) & may_mark)
            self._is_marker[own[largest(explained[own, component], _MARKERS)]] = True
        #: |F'x|^2 over each column's sum of squares, which does not depend on its scale.
        self.explained_share = (explained @ kept.astype(np.float32)).astype(np.float64)
        self.explained_share *= 1 if view.is_sparse_counts else view.pca_weights**2
        sizes *= kept
        credit = view.is_sparse_counts * _VARIANCE_CREDIT * sizes.sum() / max(len(sizes), 1)
        #: |F'x|^2, and any credit for the column's variance.
        self.relevance = (self.explained_share + credit) * columns.within
        # Laurent and Massart's bound on a weighted sum of squared normals, for `width` tries.
        tail = np.log(width)
        bound = sizes.sum() + 2 * np.sqrt(tail * sizes @ sizes) + 2 * tail * sizes.max(initial=0)
        #: The explained share that no column of noise should pass.
        self.by_chance = float(bound / n)
        # A column without batch effects keeps as much of its scatter as of the degrees of freedom.
        is_shifted = columns.within < _UNSHIFTED * columns.scatter * view.degrees / (n - 1)
        self._beats_chance = self.explained_share > self.by_chance
        if view.source.is_confounded:  # as in a nested ANOVA, classes must differ more than donors
            between = (columns.scatter - columns.within) / max(n - 1 - view.degrees, 1)
            exceeds_donors = self.explained_share * columns.within > bound * between
            self._beats_chance &= ~is_shifted | exceeds_donors
        self.view = view.barring(is_shifted & ~self._beats_chance, Status.BATCH_ONLY)
        #: The rows that features are chosen on, perhaps a shuffled sample, and the target there.
        self.is_sampled, self.rows = not algorithm.is_exact and n > MOST_WHOLE_ROWS, np.arange(n)
        if self.is_sampled:
            self.rows = np.random.default_rng(algorithm.seed).permutation(n)[:SOLVED_ROWS]
        self.factors = factors[self.rows] * np.sqrt(kept).astype(np.float32)

    def working_set(self, budget: int) -> Indices:
        """Return the most relevant eligible columns, at least `budget` of them, ascending."""
        shares, least = self.explained_share, _LEAST_SHARE
        distinct = shares[self.view.candidates & self.view.is_original]
        kth = _kth_largest(shares[self.view.candidates], budget)
        # Among few samples noise explains much by chance, and the bar rises with that.
        bar = min(least * kth + self.by_chance / 2, np.sqrt(least) * kth)
        # If copies of one strong column fill the first d places, that bar would keep out every
        # weaker marker. So it follows the d-th best distinct column, though by one more factor of
        # `least` at most, and not into the noise.
        noise = max(self.by_chance, float(np.median(distinct)) / least if len(distinct) else 0)
        floor = min(max(noise, least * bar), bar)
        return self._best(max(least * _kth_largest(distinct, budget), floor), 2 * budget)

    def count(self) -> tuple[int, Floats]:
        """Choose a budget from the forward path through the columns that beat chance."""
        bar = min(self.by_chance, self.explained_share[self.view.candidates].max())
        return choose_count(self.path(self._best(bar, 0)), int(self.view.is_included.sum()))

    def path(self, columns: Indices) -> Iterator[tuple[int, float]]:
        """Select forward among these columns, and yield positions among them."""
        masks = self.view.is_included[columns], self._beats_chance[columns]
        return forward_path(self.relevance[columns], self.redundancy(columns), *masks)

    def take(self, rows: Indices, columns: Indices) -> Matrix:
        """Return a part of the view, dense unless it is very sparse."""
        if sparse.issparse(self.X) and density(self.X[:_GLANCE, columns]) < _MOST_SPARSE_PRODUCT:
            return take_rows(self.X[:, columns], rows)
        return take_block(self.X, rows, columns, self._n_threads)

    def redundancy(self, columns: Indices) -> Redundancy:
        """Return the redundancy among these columns, in the sampled rows."""
        X = self.take(self.rows, columns)
        redundancy = Redundancy(X if sparse.issparse(self.X) else center(X), self._n_threads)
        # A rare column may be absent from the sampled rows.
        expected = self.scatter[columns] * len(self.rows) / len(self.view.rows)
        np.maximum(redundancy.scatter, expected, out=redundancy.scatter)
        return redundancy

    def _best(self, bar: float, least_room: int) -> Indices:
        """Return the included columns, the markers, and the most relevant that reach the bar."""
        eligible = np.flatnonzero(self.view.candidates & (self.explained_share >= bar))
        originals_first = self.relevance - 2 * self.relevance.max() * ~self.view.is_original
        best = eligible[largest(originals_first[eligible], max(_WORKING_SET, least_room))]
        is_due = self.view.is_included | (self._is_marker & self.view.candidates)
        return np.union1d(best, np.flatnonzero(is_due))


def residual_moments(
    X: Matrix, factors: Floats, view: Prepared, rows: Indices | slice, n_threads: int
) -> Moments:
    """Measure the columns in these of a view's rows, with batches and covariates discounted."""
    batches = None if view.batches is None else view.batches[rows]
    if view.covariates is None:
        return moments(X, factors, batches, n_threads)
    found = moments(X, np.hstack([factors, view.covariate_basis(rows)]), batches, n_threads)
    products, explained = np.split(found.products, [factors.shape[1]], axis=1)
    within = found.within - np.square(explained).sum(axis=1)
    within *= within > 1e-4 * found.within  # the products are in float32
    return Moments(found.scatter, within, products * (within > 0)[:, None])


def _explained_shares(columns: Moments, n_threads: int) -> tuple[Floats, Floats]:
    """Turn the products, in place, into (f'x)^2 / |x|^2. Also return each factor's largest."""
    shares, within = columns.products, or_one(columns.within).astype(np.float32)

    def write(rows: slice) -> Floats:
        shares[rows] = part = np.square(shares[rows]) / within[rows, None]
        return part.max(axis=0, initial=0)

    return shares, np.max(map_rows(write, shares, n_threads), axis=0)


def quadratic_shares(X: Matrix, factors: Floats, n_threads: int) -> Floats:
    """Return the explained share of each column's square.

    A feature may help only non-linearly, as a coordinate of concentric rings does. Its linear
    relevance, the first term of the RBF alignment's series in its weight, is then zero. The second
    term is the relevance of its square.
    """
    squares = moments(X, center(factors), None, n_threads, squared=True)
    return np.einsum("ij,ij->i", squares.products, squares.products) / or_one(squares.scatter)


def _kth_largest(values: Floats, k: int) -> float:
    return float(np.partition(values, -k)[-k]) if k <= len(values) else 0.0
