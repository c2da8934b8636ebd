"""Score panels as an assay uses them: measured again, or under a limit on their load.

A published tool is left out unless its package is installed or its panels are saved.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import loadmat
from sklearn.metrics import recall_score
from sklearn.preprocessing import normalize, scale

from benchmarks.quality import panel_rivals
from benchmarks.quality.panel_score import Designer, load_cells, purity, stratified_halves
from benchmarks.quality.panel_tools import TOOLS, Tool
from benchmarks.quality.panels import seeded_panels
from benchmarks.support.datasets import data_folder
from benchmarks.support.report import parse_options, print_table
from cdmafs import Assay
from cdmafs._core.types import Floats, Indices, Matrix, Sparse

# The reference is a pair's first side, or its second where the name ends in SWAPPED.
SWAPPED = ", swapped"
IMAGING_PAIRS = ["cortex_starmap", "cortex_osmfish", "heart_iss"]
SEQUENCING_PAIRS = [n + end for n in ("breast_donors", "pbmc_sorted_3k") for end in ("", SWAPPED)]
LOAD_SETS = ["baron_human1", "worm_embryo", "cite_pbmc_inhouse", "zeisel_cortex"]
LOAD_SIZE, MAX_LOAD = 50, 0.02

_MOST_CELLS, _MOST_GENES, _FEWEST_GENES, _N_VOTERS = 2500, 60, 8, 15
_SMALLEST_SCORED_TYPE, _SMALLEST_LOADED_TYPE = 10, 5


def by_rank(tool: Tool, views: list[Matrix], types: Indices, sizes: Sequence[int]) -> list[Indices]:
    """Run a slow tool for the largest size only. The smaller panels are its best genes."""
    (panel,) = tool(views, types, [max(sizes)])
    return [panel[:size] for size in sizes]


# A method's score is the mean over its designers.
SEQUENCING_METHODS: dict[str, list[Designer]] = {
    "panel": seeded_panels(),
    "variance": [panel_rivals.variance],
    "panel, with labels": seeded_panels(uses_types=True),
    "t-test markers, with labels": [panel_rivals.t_test_markers],
}
IMAGING_METHODS: dict[str, list[Designer]] = {
    "panel for imaging": seeded_panels(assay=Assay("imaging")),
    "panel for imaging, with labels": seeded_panels(uses_types=True, assay=Assay("imaging")),
    **SEQUENCING_METHODS,
    **{name: [partial(by_rank, tool)] for name, tool in TOOLS.items()},
}
LOAD_METHODS: dict[str, list[Designer]] = {
    "panel, with labels": seeded_panels(uses_types=True, assay=Assay(max_load=MAX_LOAD))[:1],
    "panel, with labels and no limit": seeded_panels(uses_types=True)[:1],
}


class Side(NamedTuple):
    """One measurement of a tissue."""

    counts: Sparse
    types: Indices


def load_pair(name: str) -> tuple[Side, Side]:
    """Return seeded samples of the reference, and of the second measurement."""
    file = loadmat(data_folder() / "pairs" / f"pair_{name.removesuffix(SWAPPED)}.mat")
    counts = sparse.csr_array(file["X"].item(), dtype=float)
    _, types = np.unique(file["Y"].ravel(), return_inverse=True)
    rng, sides = np.random.default_rng(0), []
    for batch in (2, 1) if name.endswith(SWAPPED) else (1, 2):
        cells = rng.permutation(np.flatnonzero(file["batch"] == batch))[:_MOST_CELLS]
        sides.append(Side(counts[cells], types[cells]))
    return sides[0], sides[1]


def log_normalize_panel(counts: Floats, measured: Floats) -> Floats:
    """Scale each cell's total over the panel to the median of the measured cells; take log1p."""
    target = max(np.median(measured.sum(axis=1)), 1)
    return np.log1p(target * counts / counts.sum(axis=1, keepdims=True).clip(1))


def vote(voters: Floats, types: Indices, cells: Floats | None = None) -> Indices:
    """Return the type that each cell's nearest voters elect. The cells default to the voters."""
    directions = normalize(voters).astype(np.float32)
    asking = directions if cells is None else normalize(cells).astype(np.float32)
    cosines = asking @ directions.T
    cosines += 1e-6 * np.random.default_rng(0).random(cosines.shape, np.float32)  # breaks ties
    if cells is None:
        np.fill_diagonal(cosines, -np.inf)
    nearest = np.argpartition(-cosines, _N_VOTERS)[:, :_N_VOTERS]
    ballots = np.eye(types.max() + 1)[types]
    # A vote counts for less in a large type, which would otherwise outvote its small neighbours.
    return np.argmax(ballots[nearest].sum(axis=1) / np.sqrt(ballots.sum(axis=0).clip(1)), axis=1)


def assay_score(reference: Side, second: Side, designer: Designer) -> float:
    """Return the mean recall of the second side's types, over three sizes and two analyses."""
    most = min(_MOST_GENES, reference.counts.shape[1] // 2)
    sizes, recalls = [max(most // 4, _FEWEST_GENES), most // 2, most], []
    for panel in designer([reference.counts], reference.types, sizes):
        counts = [side.counts[:, panel].toarray() for side in (reference, second)]
        known, measured = (log_normalize_panel(values, counts[1]) for values in counts)
        transferred = vote(scale(known), reference.types, scale(measured))
        within = vote(scale(measured, with_std=False), second.types)
        recalls += [
            recall_score(second.types, found, labels=np.unique(second.types), average="macro")
            for found in (transferred, within)
        ]
    return 100 * float(np.mean(recalls))


def highest_load(counts: Sparse, types: Indices, panel: Indices) -> float:
    """Return the largest share of any type's transcripts that the panel's genes take."""
    taken, totals = (np.bincount(types, genes.sum(axis=1)) for genes in (counts[:, panel], counts))
    is_counted = np.bincount(types) >= _SMALLEST_LOADED_TYPE
    return float(np.max(taken[is_counted] / totals[is_counted]))


def load_score(counts: Sparse, types: Indices, designer: Designer) -> tuple[float, float]:
    """Return the panel score on the panel's own totals, and the highest load in percent."""
    halves, purities, loads = stratified_halves(types), np.empty(len(types)), []
    for design, test in halves, halves[::-1]:
        (panel,) = designer([counts[design]], types[design], [LOAD_SIZE])
        measured = counts[:, panel].toarray()
        purities[test] = purity(log_normalize_panel(measured, measured), types, design, test)
        loads.append(highest_load(counts[design], types[design], panel))
    sizes = np.bincount(types)
    by_type = np.bincount(types, purities) / sizes
    return 100 * by_type[sizes >= _SMALLEST_SCORED_TYPE].mean(), 100 * max(loads)


def assay_rows(methods: dict[str, list[Designer]], names: Sequence[str]) -> Iterator[list[str]]:
    """Yield each method's assay score on each pair, and their mean."""
    pairs = [load_pair(name) for name in names]
    for method, designers in methods.items():
        try:
            scores = [np.mean([assay_score(*pair, d) for d in designers]) for pair in pairs]
        except ModuleNotFoundError as error:
            print(f"{method} is left out. {error}.", file=sys.stderr)
            continue
        yield [method, *(f"{score:.1f}" for score in (*scores, np.mean(scores)))]


def load_rows(methods: dict[str, list[Designer]], names: Sequence[str]) -> Iterator[list[str]]:
    """Yield each method's load score and highest load on each set, and their means."""
    scorers = [partial(load_score, views[0], types) for views, types in map(load_cells, names)]
    for method, designers in methods.items():
        figures = [np.mean([score(d) for d in designers], axis=0) for score in scorers]
        figures.append(np.mean(figures, axis=0))
        yield [method, *(f"{score:.1f} / {load:.1f}%" for score, load in figures)]


def main() -> None:
    """Print the tables."""
    tables = {
        "imaging": ("Assay score", assay_rows, IMAGING_METHODS, IMAGING_PAIRS),
        "sequencing": ("Assay score", assay_rows, SEQUENCING_METHODS, SEQUENCING_PAIRS),
        "load": ("Load score / highest load", load_rows, LOAD_METHODS, LOAD_SETS),
    }
    options = parse_options(__doc__, list(tables))
    for part in options.only:
        title, rows, methods, names = tables[part]
        if options.quick:
            method, designers = next(iter(methods.items()))
            methods, names = {method: designers[:1]}, names[:1]
        with warnings.catch_warnings(action="ignore"):
            print_table(title, ["Method", *names, "Mean"], rows(methods, names))


if __name__ == "__main__":
    main()
