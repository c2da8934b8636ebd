"""What a fit warns of: missing or unshared structure, and labels or batches that mislead."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse, stats

from cdmafs._compute.moments import moments
from cdmafs._compute.products import inner_products
from cdmafs._compute.subspace import centered_basis
from cdmafs._core.arrays import renumbered, take_rows, unit_rows
from cdmafs._core.exceptions import NoStructureWarning, warn
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats, Indices, Mask, Matrix
from cdmafs._fuse.targets import Target
from cdmafs._prepare.scaling import in_single_precision

# Views share structure if chance would give as much less often than this.
SIGNIFICANCE = 1e-3
_MOST_TESTED, _SAMPLES_PER_TESTED = 20, 5  # components of a view
#: A view with less weight than this hardly shapes the graph.
LEAST_SAY = 0.02
_WEAK_COMPONENTS = 10  # in which two views may share what neither shows alone
_MOST_VALUES = 2**20  # of a view, and of its correlation matrix, whose columns are tested in pairs
_LEAST_DEGREES = 20  # with fewer, rank correlations are too coarse for the t distribution
_TESTED_ROWS, _SHUFFLES, _LEAST_LEAD = 1024, 2, 1.6  # of the labels, against chance
# A batch of this size is apart if it has less than this share of the mean sample's signal.
_LEAST_BATCH, _LEAST_SIGNAL = 10, 0.25


def warn_of_doubts(target: Target, *, are_weights_given: bool) -> None:
    """Warn of whatever makes a fused graph doubtful."""
    views, weights, n_threads = target.views, target.view_weights, target.n_threads
    if not has_structure(views, n_threads):
        warn(
            f"No view has structure beyond chance, or {max(len(view.rows) for view in views)} "
            "samples are too few to tell, so the selection may be arbitrary. Check that the rows "
            "are the samples.",
            NoStructureWarning,
        )
    heard = [view for view, weight in zip(views, weights, strict=True) if weight > 0]
    if isolated := [heard[at].name for at in find_sharing(heard, n_threads).isolated]:
        warn(
            f"The views {isolated} have structure, but share none of it with any other view. Check "
            "that their samples are paired rightly. If they are, select from each view on its own."
        )
    for view, weight in zip(views, weights, strict=True):
        if weight < LEAST_SAY and not are_weights_given:
            warn(
                f"View {view.name!r} has next to no say (its weight is {weight:.2g}), since it "
                "shows little structure beside the others. Its features are chosen to follow "
                "theirs. Set view_weights to change that."
            )


def warn_of_graph(target: Target) -> None:
    """Warn unless a given graph ties some group of samples together."""
    if target.factors(0)[0].shape[1] == 0:
        warn(
            "graph ties no group of samples together, so the selection is arbitrary. Its "
            "entries must be similarities, not distances.",
            NoStructureWarning,
        )


def warn_of_labels(views: Sequence[Prepared], labels: Indices, n_threads: int) -> None:
    """Warn unless some feature follows the labels more closely than any does shuffled ones."""
    rng = np.random.default_rng(0)
    for view in views:
        rows = np.sort(rng.permutation(np.flatnonzero(labels[view.rows] >= 0))[:_TESTED_ROWS])
        X, own = take_rows(in_single_precision(view)[0], rows), renumbered(labels[view.rows[rows]])
        trials = own, *(rng.permutation(own) for _ in range(_SHUFFLES))
        found, *by_chance = (_best_separation(X, trial, n_threads) for trial in trials)
        if found > _LEAST_LEAD * np.mean(by_chance):
            return
    warn(
        "No feature follows the labels beyond chance, so the selection may be arbitrary. Check "
        "that the labels are in the order of the samples.",
        NoStructureWarning,
    )


def _best_separation(X: Matrix, labels: Indices, n_threads: int) -> float:
    """Return the largest log-likelihood ratio of a column's classes, less its typical value."""
    columns = moments(X, np.zeros((len(labels), 1), np.float32), labels, n_threads)
    # Among the columns that hardly vary, a few values in one small class would decide.
    floor = columns.scatter.mean() / 10 or 1
    ratios = np.log((columns.scatter + floor) / (columns.within + floor))
    return float(ratios.max() - np.median(ratios))


def warn_of_batches(views: Sequence[Prepared]) -> None:
    """Warn of a batch that lacks the others' groups. Its own may pass for a batch effect."""
    for view in views:
        if view.batches is None or not view.structure.rank:
            continue
        signal, sizes = view.structure.signal, np.bincount(view.batches)
        means = np.bincount(view.batches, signal) / sizes
        if (is_apart := (sizes >= _LEAST_BATCH) & (means < _LEAST_SIGNAL * signal.mean())).any():
            warn(
                f"In view {view.name!r}, a batch of {sizes[is_apart][0]} samples shows none of the "
                "groups that the other batches share. If it is a group of its own, its markers "
                "cannot be told from a batch effect. Pass labels as graph= to keep them."
            )


def has_structure(views: Sequence[Prepared], n_threads: int) -> bool:
    """Tell whether anything beats chance: a view's top component, two views, or two columns."""
    if any(view.structure.strength > 0 for view in views):
        return True
    is_shared = find_sharing(views, n_threads, _WEAK_COMPONENTS).is_shared
    return bool(is_shared.any()) or any(map(_has_related_columns, views))


def _has_related_columns(view: Prepared) -> bool:
    """Test the largest rank correlation. In a small table, a few markers raise no eigenvalue."""
    X, degrees = view.values, view.degrees - 1
    if sparse.issparse(X) or max(X.shape) * X.shape[1] > _MOST_VALUES or degrees < _LEAST_DEGREES:
        return False
    if view.recipe and view.recipe.form.is_counted and view.recipe.form.kind != "counts":
        return False  # the ranks of flags and ratings are mostly ties
    X = X[:, view.is_original & view.candidates]
    if (n_pairs := X.shape[1] * (X.shape[1] - 1) // 2) == 0:
        return False
    ranks = unit_rows(view.residuals(stats.rankdata(X, axis=0)).T)
    largest = min(np.square(np.triu(ranks @ ranks.T, 1)).max(), 1)
    return bool(n_pairs * stats.beta.sf(largest, 1 / 2, degrees / 2) < SIGNIFICANCE)


@dataclass(frozen=True)
class Sharing:
    """For each pair of views: their top canonical correlation, and whether they beat chance."""

    correlations: Floats
    is_shared: Mask
    isolated: list[int]  # views with structure that share none with the others that have any


def find_sharing(views: Sequence[Prepared], n_threads: int, least: int = 1) -> Sharing:
    """Test each pair of views for independence, by Pillai's trace.

    A view has its components above the noise, and at least `least` if its samples allow it.
    """
    correlations, p_values = np.zeros((len(views),) * 2), np.full((len(views),) * 2, np.nan)
    components = []
    for view in views:
        most = min(_MOST_TESTED, len(view.rows) // _SAMPLES_PER_TESTED)
        count = max(1, min(max(view.structure.rank, least), most))
        components.append(view.residuals(view.structure.coordinates[:, :count]))
    for a, b in combinations(range(len(views)), 2):
        _, own, theirs = np.intersect1d(views[a].rows, views[b].rows, True, return_indices=True)
        if (n := len(own)) < 2:
            continue
        first = centered_basis(components[a][own], n_threads)
        second = centered_basis(components[b][theirs], n_threads)
        if not (products := inner_products(first, second, n_threads)).size:
            continue
        correlations[a, b] = correlations[b, a] = np.linalg.norm(products, 2).clip(max=1)
        # With too few samples, even a perfect match would not be significant.
        if stats.chi2.sf((n - 1) * min(products.shape) / 2, products.size) < SIGNIFICANCE:
            trace = (n - 1) * np.square(products).sum()
            p_values[a, b] = p_values[b, a] = stats.chi2.sf(trace, products.size)
    is_shared = p_values < SIGNIFICANCE
    is_strong = np.array([view.structure.strength > 0 for view in views])
    is_tested = (~np.isnan(p_values) & is_strong).any(axis=1)
    isolated = np.flatnonzero(is_strong & is_tested & ~(is_shared & is_strong).any(axis=1))
    return Sharing(correlations, is_shared, isolated.tolist())
