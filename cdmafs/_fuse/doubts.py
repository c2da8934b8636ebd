"""What a fit warns of: data without structure, views that share none, and a view without a say."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats

from cdmafs._core.arrays import unit_rows
from cdmafs._core.exceptions import NoStructureWarning, warn
from cdmafs._core.records import Prepared
from cdmafs._core.types import Floats
from cdmafs._fuse.agreement import SIGNIFICANCE, find_agreements, find_sharing

#: A view with less weight than this hardly shapes the graph.
LEAST_SAY = 0.02
# Two views agree if their top canonical correlation, squared, is this many times that of chance.
_LEAST_AGREEMENT = 2
_MOST_VALUES = 2**20  # of a view, and of its correlation matrix, whose columns are tested in pairs
_LEAST_DEGREES = 20  # with fewer, rank correlations are too coarse for the t distribution


def warn_of_doubts(
    views: Sequence[Prepared], weights: Floats, n_threads: int, *, are_weights_given: bool
) -> None:
    """Warn of whatever makes a fused graph doubtful."""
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


def has_structure(views: Sequence[Prepared], n_threads: int) -> bool:
    """Tell whether anything beats chance: a view's top component, two views, or two columns."""
    if any(view.structure.strength > 0 for view in views):
        return True
    found, by_chance = find_agreements(views, n_threads)
    return bool((found > _LEAST_AGREEMENT * by_chance).any()) or any(
        map(_has_related_columns, views)
    )


def _has_related_columns(view: Prepared) -> bool:
    """Test the largest rank correlation. In a small table, a few markers raise no eigenvalue."""
    X, degrees = view.values, view.degrees - 1
    if sparse.issparse(X) or max(X.shape) * X.shape[1] > _MOST_VALUES or degrees < _LEAST_DEGREES:
        return False
    X = X[:, view.is_original & view.candidates]
    if (n_pairs := X.shape[1] * (X.shape[1] - 1) // 2) == 0:
        return False
    ranks = unit_rows(view.residuals(stats.rankdata(X, axis=0)).T)
    largest = min(np.square(np.triu(ranks @ ranks.T, 1)).max(), 1)
    return bool(n_pairs * stats.beta.sf(largest, 1 / 2, degrees / 2) < SIGNIFICANCE)
