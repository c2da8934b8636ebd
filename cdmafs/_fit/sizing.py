"""Choose between the exact and the approximate algorithm, by size and by memory."""

import importlib.util
from collections.abc import Sequence

from scipy import sparse

from cdmafs._compute.algorithm import Algorithm
from cdmafs._compute.tiling import MAX_TASKS
from cdmafs._compute.workers import Workers
from cdmafs._core.arrays import precision_of
from cdmafs._core.exceptions import warn
from cdmafs._core.records import Study
from cdmafs._fit.algorithms import MOST_WHOLE_ROWS, Approximate, Exact
from cdmafs._fit.settings import Settings
from cdmafs._fit.stages import Stages
from cdmafs._fuse.diffusion import COLUMNS_PER_BATCH
from cdmafs._fuse.fusion import CrossDiffusion
from cdmafs._kernels.diffusion import PANEL_WIDTH
from cdmafs._neighbors.inverted_file import require_index
from cdmafs._system.limits import available_bytes, in_units, require_bytes

# Above this many samples, "auto" leaves the exact algorithm whatever the settings.
_MOST_EXACT_SAMPLES = 20_000
# Up to about here, comparing all samples' denoised coordinates costs less than an index.
_MOST_SEARCHED_SAMPLES = 40_000
# Peak bytes for each of the fused graph's links, through the copies that build and cut it.
_BYTES_PER_LINK = 80
_COPIES = 3  # of the view that is being aligned


def choose_algorithm(
    settings: Sequence[Settings], study: Study, stages: Stages, seed: int, workers: Workers
) -> Algorithm:
    """Return the exact or the approximate algorithm, or refuse at once a fit that cannot finish."""
    n, requested, sizes = study.n_samples, settings[0].algorithm, []
    fuse = stages.fuse if isinstance(stages.fuse, CrossDiffusion) else None
    # A graph that is built in the principal components loses least by being approximated.
    in_components = {stage.needs_pca for stage in stages.neighbors} == {True}
    is_denoised = in_components and (fuse is None or fuse.is_low_rank)
    uses_index = bool(stages.neighbors) and not (is_denoised and n <= _MOST_SEARCHED_SAMPLES)
    for view, own in zip(study.views, settings, strict=True):
        n_rows, width = view.values.shape
        sizes.append(n_rows * width)
        if sparse.issparse(view.values) and own.scaling == "standard":
            task = f'Making view {view.name!r} dense for scaling="standard"'
            require_bytes(_COPIES * 4 * sizes[-1], task, "Choose another scaling.")
        elif sparse.issparse(view.values):
            # A packed sparse entry carries indices and run bounds: about four values' room.
            sizes[-1] = 4 * view.values.nnz
    if requested != "approximate":
        needed, available = _exact_bytes(study, sizes, stages, workers.n_threads), available_bytes()
        is_small = n <= (MOST_WHOLE_ROWS if is_denoised else _MOST_EXACT_SAMPLES)
        if needed <= available and (requested == "exact" or is_small):
            return Exact(workers, seed)
        shortage = (
            f"An exact fit of {n:,} samples needs about {in_units(needed)} of memory, but "
            f"{in_units(available)} is available."
        )
        lacks_index = uses_index and importlib.util.find_spec("faiss") is None
        if requested == "exact" or (needed > available and lacks_index):
            raise MemoryError(
                f'{shortage} Set algorithm="approximate"'
                + (", which needs the 'approximate' extra." if uses_index else ".")
            )
        if is_small:
            warn(
                f"{shortage} The approximate algorithm runs instead, and may select other "
                'features. Set algorithm="approximate" to get this result on any machine.'
            )
    if uses_index:
        require_index()
    algorithm = Approximate(workers, n, seed, uses_index=uses_index)
    if fuse and not fuse.is_low_rank and algorithm.lists_all_links(fuse.k):
        require_bytes(n * fuse.k * _BYTES_PER_LINK, "The fused graph", "Lower n_fused_neighbors.")
    return algorithm


def _exact_bytes(study: Study, sizes: Sequence[int], stages: Stages, n_threads: int) -> float:
    """Estimate the memory that an exact fit takes beyond its input, for views of these sizes."""
    n, views, fuse = study.n_samples, [view.values for view in study.views], stages.fuse
    itemsize = max(precision_of(values).itemsize for values in views)
    held = (sum(sizes) + _COPIES * max(sizes)) * itemsize
    sums = MAX_TASKS * (n + max(values.shape[1] for values in views)) * 8
    if not isinstance(fuse, CrossDiffusion):
        return held + sums
    search = 2 * n_threads * n * stages.neighbors[0].k * 16
    if fuse.is_low_rank:
        status = 0
    elif len(views) > 2:
        status = len(views) * n + n_threads * (len(views) + 2) * PANEL_WIDTH
    else:
        status = min(n, COLUMNS_PER_BATCH) + n_threads * (fuse.n_steps + 4) * PANEL_WIDTH
    return held + n * fuse.k * _BYTES_PER_LINK + max(sums, search, status * n * itemsize)
