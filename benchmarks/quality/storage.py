"""Check that a set of raw counts gives the same genes in every form that it may be stored in."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.quality.panel_score import HELD_OUT_SETS, TUNING_SETS, load_cells, panel_score
from benchmarks.quality.panels import library
from benchmarks.support.cache import Cache
from benchmarks.support.datasets import load
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS
from cdmafs._core.arrays import to_dense
from cdmafs._core.types import Floats, Indices, Matrix
from tests.forms import EXACT_FORMS, LOSSY_FORMS, imputed

RAW = {
    "omics": [
        "cite_pbmc_inhouse", "cite_bmmc", "multiome_bmmc", "snare_cortex", "patchseq_m1_phys",
        "mixology_rnamix", "kang_pbmc", "gut_ibd",
    ],
    "panels": ["baron_human1", "worm_embryo", "her2st_h1"],
    "losses": ["gut_gastrectomy"],
}  # fmt: skip
CELLS = [name for name in TUNING_SETS + HELD_OUT_SETS if name != "pairedtag_h3k4me3"]  # is logged
N_GENES = 50
DAMAGES = LOSSY_FORMS | {"imputed": imputed}


def shared_genes(name: str, folder: str) -> list[int]:
    """Count the genes that each form shares with the counts: the fewer of float64 and float32."""
    first, *others = load(name, folder, "Y")[0]
    counts = to_dense(first).astype(float)

    def genes(values: Floats) -> Indices:
        return CDMAFS([N_GENES] + [1] * len(others)).fit([values, *others]).selected_[0]

    expected, types = genes(counts), (np.float64, np.float32)
    return [
        min(int(np.isin(genes(store(counts).astype(t)), expected).sum()) for t in types)
        for store in EXACT_FORMS.values()
    ]


def panel_scores(name: str) -> list[float]:
    """Return the panel score of the counts and of each lossy form, as a mean over the sizes."""

    def design(
        store: Callable[[Floats], Floats], views: list[Matrix], *rest: object
    ) -> Sequence[Indices]:
        return library(CDMAFS.panel, [store(to_dense(views[0])), *views[1:]], *rest)

    stores = np.asarray, *DAMAGES.values()
    return [panel_score(*load_cells(name), partial(design, store))[0].mean() for store in stores]


def _lossy_rows(cache: Cache, names: Sequence[str]) -> Iterator[list[str]]:
    scores = np.array([cache.get(f"panel,{name}", partial(panel_scores, name)) for name in names])
    for name, row in zip([*names, "**mean**"], [*scores, scores.mean(axis=0)], strict=True):
        yield [name, f"{row[0]:.1f}", *(f"{change:+.1f}" for change in row[1:] - row[0])]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["exact", "lossy"])
    cache = Cache("storage", quick=options.quick)
    raw, cells = ({"omics": ["cite_bmmc"]}, ["cite_bmmc"]) if options.quick else (RAW, CELLS)
    warnings.simplefilter("ignore", UserWarning)
    if "exact" in options.only:
        rows = (
            [name, *cache.get(f"shared,{name}", partial(shared_genes, name, folder))]
            for folder, names in raw.items()
            for name in names
        )
        print_table(f"Genes of {N_GENES} shared with the counts", ["Set", *EXACT_FORMS], rows)
    if "lossy" in options.only:
        print_table("Panel score", ["Set", "counts", *DAMAGES], _lossy_rows(cache, cells))


if __name__ == "__main__":
    main()
