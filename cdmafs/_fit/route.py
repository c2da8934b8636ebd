"""Which stages and solvers run for which settings and sizes.

==========  ==================  =====================  ===================
Stage       CDMAFS()            CDMAFS.paper()         CDMAFS.panel()
==========  ==================  =====================  ===================
prepare     recipe, PCA         fixed scaling          recipe, PCA
neighbours  in the components   in the scaled values   in the components
fuse        in a subspace       fully                  the views' mean walk
select      ScreenedSolver      PenaltySolver          PanelSolver
==========  ==================  =====================  ===================
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from scipy import sparse

from cdmafs._compute.cluster import DaskWorkers
from cdmafs._compute.packing import MAX_TASKS
from cdmafs._compute.workers import MOST_WHOLE_ROWS, SOLVED_ROWS, Algorithm, Workers
from cdmafs._core.arrays import density, precision_of
from cdmafs._core.exceptions import warn
from cdmafs._core.records import Study
from cdmafs._core.types import Budgets
from cdmafs._fit.settings import Settings
from cdmafs._fuse.fusion import COLUMNS_PER_BATCH, count_links
from cdmafs._fuse.targets import Target
from cdmafs._input.views import MOST_SAMPLES, Reading, sample_size
from cdmafs._kernels.diffusion import PANEL_WIDTH
from cdmafs._prepare.recipes import RECIPES
from cdmafs._select.panel import PanelSolver
from cdmafs._select.penalty import PenaltySolver
from cdmafs._select.screened import ScreenedSolver
from cdmafs._select.selection import Options, Solver
from cdmafs._system.limits import available_bytes, in_units

# Peak bytes for each of the fused graph's links, through the copies that build and cut it.
_BYTES_PER_LINK = 80
_COPIES = 3  # of the view that is being aligned


@dataclass(frozen=True)
class Route:
    """The choices of one fit."""

    algorithm: Algorithm
    uses_unlabelled: bool  # whether samples without a label are fitted, if there are labels
    most_samples: int  # that are fitted
    uniform_share: float  # of their draw; the rest favours rare kinds
    needs_pca: bool
    needs_walks: bool
    graph: str  # "given", "labels", "walk", "subspace" or "full"
    solver: Callable[[Target, int, Options], Solver]  # unless one budget is spent on all views
    options: list[Options]  # for each view


def choose_reading(settings: Settings) -> Reading:
    """Say which views are too large to be loaded whole."""
    if settings.algorithm == "exact":
        return Reading(settings.scheduler, math.inf, 'algorithm="exact"')
    is_linear = _is_linear(settings, has_graph=False) or settings.algorithm == "approximate"
    return Reading(settings.scheduler, least_sampled=0 if is_linear else MOST_SAMPLES)


def choose_route(settings: Settings, study: Study, budgets: Budgets) -> Route:
    """Choose the stages and the algorithm, or refuse at once a fit that memory cannot hold."""
    is_panel, is_paper = settings.objective == "neighborhood", _uses_penalty(settings)
    graph = "walk" if is_panel else "subspace" if settings.n_fused_neighbors == "auto" else "full"
    if study.graph is not None or study.labels is not None:
        graph = "given" if study.labels is None else "labels"
    needs_walks = graph != "given" and (graph != "labels" or is_panel)
    is_linear = _is_linear(settings, has_graph=not needs_walks)
    is_exact = _is_exact(settings, study, graph, MOST_WHOLE_ROWS if is_linear else MOST_SAMPLES)

    most_samples = study.n_samples if is_exact or is_linear else SOLVED_ROWS
    if pilots := [view.pilot.values for view in study.views if view.pilot and len(view.pilot.rows)]:
        most_samples = min(most_samples, sample_size(sum(density(X) * X.shape[1] for X in pilots)))
    is_weighed = isinstance(settings.view_weights, str)
    has_recipe = any(scaling in RECIPES for scaling in settings.scaling)
    # Batches and an "auto" count need the default's screen, whatever the solver.
    has_nuisance = any(v.batches is not None or v.covariates is not None for v in study.views)
    needs_pca = not is_paper or has_nuisance or any("auto" in row for row in budgets)
    needs_pca |= graph == "subspace" or (needs_walks and (is_weighed or has_recipe))
    client, n_threads = settings.scheduler.client, settings.n_threads
    workers = Workers(n_threads) if client is None else DaskWorkers(client, n_threads)
    algorithm = Algorithm(workers, settings.seed, is_exact)
    solver: Any = PanelSolver if is_panel else PenaltySolver if is_paper else ScreenedSolver
    # The default's fractional weights are rounded far, and so need little accuracy.
    tol = (1e-5 if is_paper else 1e-2) if settings.tol == "auto" else settings.tol
    make = partial(Options, algorithm, settings.assay, stopping=(settings.max_iter, tol))
    options = list(map(make, settings.sigma2, settings.penalty))
    # The paper's objective gives each sample the same say, which a draw of outliers would distort.
    samples = is_panel or (is_paper and is_exact), most_samples, 0.5 if is_paper else 0.0
    return Route(algorithm, *samples, needs_pca, needs_walks, graph, solver, options)


def _uses_penalty(settings: Settings) -> bool:
    """Tell whether the paper's solver runs: for its objective, or for a penalty that is given."""
    return settings.objective == "unnormalized" or any(p is not None for p in settings.penalty)


def _is_linear(settings: Settings, *, has_graph: bool) -> bool:
    """Tell whether every stage after the neighbours has a form that is linear in the samples."""
    is_low_rank = settings.n_fused_neighbors == "auto" or settings.objective == "neighborhood"
    in_components = all(scaling in RECIPES for scaling in settings.scaling)
    return not _uses_penalty(settings) and (has_graph or (is_low_rank and in_components))


def _is_exact(settings: Settings, study: Study, graph: str, most_exact: int) -> bool:
    """Tell whether every pair is to be visited, which depends on size and on memory."""
    n, is_whole = study.n_samples, not any(view.pilot for view in study.views)
    is_small = settings.algorithm == "auto" and is_whole and n <= most_exact
    if settings.algorithm != "exact" and not is_small:
        return False
    needed, available = _exact_bytes(settings, study, graph), available_bytes()
    if needed <= available:
        return True
    shortage = (
        f"An exact fit of {n:,} samples needs about {in_units(needed)} of memory, but "
        f"{in_units(available)} is available."
    )
    if settings.algorithm == "exact":
        raise MemoryError(f'{shortage} Set algorithm="approximate".')
    warn(
        f"{shortage} The approximate algorithm runs instead, and may select other features. "
        'Set algorithm="approximate" to get this result on any machine.'
    )
    return False


def _exact_bytes(settings: Settings, study: Study, graph: str) -> float:
    """Estimate the memory that an exact fit takes beyond its input."""
    n_threads, n_steps = settings.scheduler.n_threads, settings.n_diffusion_steps
    n, views = study.n_samples, [view.values for view in study.views]
    # A packed sparse entry carries indices and run bounds: about four values' room.
    sizes = [
        4 * X.nnz if sparse.issparse(X) and scaling != "standard" else X.shape[0] * X.shape[1]
        for X, scaling in zip(views, settings.scaling, strict=True)
    ]
    itemsize = max(precision_of(values).itemsize for values in views)
    held = (sum(sizes) + _COPIES * max(sizes)) * itemsize
    sums = MAX_TASKS * (n + max(values.shape[1] for values in views)) * 8
    if graph not in ("subspace", "full"):
        return held + sums
    k = 8 if settings.n_neighbors == "auto" else min(settings.n_neighbors, n)
    search = 2 * n_threads * n * k * 16
    if len(views) > 2:
        status = len(views) * n + n_threads * (len(views) + 2) * PANEL_WIDTH
    else:
        status = min(n, COLUMNS_PER_BATCH) + n_threads * (n_steps + 4) * PANEL_WIDTH
    links = n * count_links(settings.n_fused_neighbors, n) * _BYTES_PER_LINK
    return held + links + max(sums, search, status * n * itemsize * (graph == "full"))
