"""Which code runs for which settings. No other module chooses a route.

==========  =======================  =====================  ==========================
Stage       CDMAFS()                 CDMAFS.paper()         CDMAFS(scaling="tfidf")
==========  =======================  =====================  ==========================
prepare     Recipe, PCA              FixedScaling           FixedScaling, PCA
neighbours  in the components        in the scaled values   in the scaled values
fuse        low-rank CrossDiffusion  whole CrossDiffusion   low-rank CrossDiffusion
select      ScreenedSolver           FullSolver, Penalty    ScreenedSolver
==========  =======================  =====================  ==========================

CDMAFS.panel() is the first column with a finer neighbour graph and a NeighborhoodSolver.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdmafs._align.objective import Normalized, Unnormalized
from cdmafs._core.types import Auto, Floats
from cdmafs._fit.settings import Settings
from cdmafs._fuse.diffusion import LEAST_SHARE
from cdmafs._fuse.fusion import CrossDiffusion, GivenGraph
from cdmafs._fuse.labels import GivenLabels
from cdmafs._neighbors.transitions import Neighbors
from cdmafs._prepare.components import PCA
from cdmafs._prepare.preparation import RECIPES, SCALINGS, Preparation
from cdmafs._select.budget import jump_and_relax, relax_and_round
from cdmafs._select.full import FullSolver
from cdmafs._select.neighborhood import NeighborhoodSolver
from cdmafs._select.penalty import Penalty
from cdmafs._select.pqn import Stopping
from cdmafs._select.screened import ScreenedSolver
from cdmafs._select.selection import Solver

_NEIGHBORS = 7
_MOST_NEIGHBORS = 64  # where doubling stops, so that the graph stays linear in the samples
# Unless the caller says otherwise, a sample links in G to this share of all. More would merge small
# groups, and fewer would reward features that only a few samples share. Empirical.
_LINKED_SHARE = 0.08


@dataclass(frozen=True)
class Stages:
    """A fit's stages, in order. The lists have an entry for each view."""

    prepare: list[Preparation]
    neighbors: list[Neighbors]  # none, if nothing reads the views' walks
    fuse: CrossDiffusion | GivenGraph | GivenLabels
    select: list[Solver]


def choose_stages(
    views: Sequence[Settings], n: int, given: GivenGraph | GivenLabels | None, *, needs_screen: bool
) -> Stages:
    """Resolve the settings, for n samples. Batches and an "auto" count need the screen."""
    fuse, needs_walks = given or _fusion(views, n), given is None
    if isinstance(given, GivenLabels) and views[0].objective == "neighborhood":
        fuse, needs_walks = GivenLabels(given.labels, _view_weights(views)), True
    neighbors = [_neighbors(view, n) for view in views if needs_walks]
    is_low_rank = isinstance(fuse, CrossDiffusion) and fuse.is_low_rank
    select = [_solver(view, is_denoised=is_low_rank or view.scaling in RECIPES) for view in views]
    needs_pca = needs_screen or fuse.needs_pca or any(s.needs_pca for s in neighbors + select)
    prepare = [Preparation(SCALINGS[view.scaling], PCA() if needs_pca else None) for view in views]
    return Stages(prepare, neighbors, fuse, select)


def _neighbors(view: Settings, n: int) -> Neighbors:
    k = min(_NEIGHBORS, max(2, n // 10)) if view.n_neighbors == "auto" else view.n_neighbors
    most_k = _MOST_NEIGHBORS if view.n_neighbors == "auto" else k
    linking = view.scaling in RECIPES, view.weighting, view.sigma2, min(k, n - 1), most_k
    # Subtypes and rare types lie in few, tight links.
    return Neighbors(*linking, weighs_overlap=view.objective == "neighborhood")


def _view_weights(views: Sequence[Settings]) -> Floats | Auto:
    if views[0].view_weights == "auto":
        return "auto"
    given = np.array([view.view_weights for view in views])
    return np.where(given > 0, np.maximum(given / given.max(), LEAST_SHARE), 0)


def _fusion(views: Sequence[Settings], n: int) -> CrossDiffusion:
    first, asked, weights = views[0], views[0].n_fused_neighbors, _view_weights(views)
    # A few links follow P*'s fine structure, which only the whole diffusion keeps.
    k, is_low_rank = (max(2, round(_LINKED_SHARE * n)), True) if asked == "auto" else (asked, False)
    return CrossDiffusion(weights, first.alpha, first.n_diffusion_steps, min(k, n - 1), is_low_rank)


def _solver(view: Settings, *, is_denoised: bool) -> Solver:
    if view.objective == "neighborhood":
        return NeighborhoodSolver(view.sigma2)
    is_normalized, has_budget = view.objective == "normalized", view.solver == "budget"
    # Weights under the normalised objective on a budget are rounded far, so need little accuracy.
    tol = (1e-2 if is_normalized and has_budget else 1e-5) if view.tol == "auto" else view.tol
    common = view.sigma2, Stopping(max_iter=view.max_iter, tol=tol)
    if not has_budget:
        method = Penalty(view.penalty, bars_noise=is_normalized and is_denoised)
        return FullSolver(Normalized if is_normalized else Unnormalized, method, *common)
    if not is_normalized:
        return FullSolver(Unnormalized, jump_and_relax, *common)
    if not is_denoised:
        return FullSolver(Normalized, relax_and_round, *common)
    return ScreenedSolver(*common)
