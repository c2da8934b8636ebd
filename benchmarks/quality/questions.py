"""Check the chosen count, the handling of batches, and the calibration of `explain`."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import joblib
import numpy as np

from benchmarks.quality.omics import (
    BULK,
    SINGLE_CELL,
    load_batches,
    load_omics,
    omics_budgets,
    omics_score,
)
from benchmarks.support.cache import Cache
from benchmarks.support.isolated import best_time
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS
from cdmafs._core.types import Matrix
from tests import studies

WIDE = 1000
SHUFFLED = ["tcga_gbm", "nci60_gene_protein", "gut_ibd", "cite_bmmc", "multiome_bmmc"]
SHUFFLED += ["cite_pbmc_inhouse", "pairedtag_h3k4me3", "snare_cortex"]
Measure = Callable[[str], Any]


def measure_all(cache: Cache, measure: Measure, names: Sequence[str]) -> list[Any]:
    """Measure each set, on a process for each core."""

    def quietly(name: str) -> Any:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return measure(name)

    get, kind = joblib.delayed(cache.get), getattr(measure, "func", measure).__name__
    return joblib.Parallel(-1)(get(f"{kind},{name}", partial(quietly, name)) for name in names)


def count_on_omics(name: str) -> list[Any]:
    """Return the widths and chosen counts, the scores of "auto" and 200, and their times' ratio."""
    views, labels = load_omics(name)
    chosen, fixed = CDMAFS("auto"), CDMAFS(omics_budgets(views, 200))
    ours, theirs = (best_time(partial(one.fit, views), 2) for one in (chosen, fixed))
    scores = [omics_score(views, labels, one.selected_) for one in (chosen, fixed)]
    return [[v.shape[1] for v in views], list(map(len, chosen.selected_)), *scores, ours / theirs]


def markers_among_chosen(name: str) -> float:
    """Return the percentage of markers among what "auto" keeps of the views that have any."""
    views, _, masks = studies.draw((studies.COMMON | studies.FURTHER)[name], 0)
    pairs = zip(CDMAFS("auto").fit(views).selected_, masks, strict=True)
    return 100 * float(np.concatenate([mask[kept] for kept, mask in pairs if mask.any()]).mean())


def with_batches(name: str) -> list[float]:
    """Return the count of batches, and the omics score at 30 features without and with them."""
    (views, labels), batches = load_omics(name), load_batches(name)
    fits = (CDMAFS(omics_budgets(views, 30)).fit(views, batches=b) for b in (None, batches))
    return [len(np.unique(batches)), *(omics_score(views, labels, fit.selected_) for fit in fits)]


def false_alarms(name: str, n_runs: int) -> int:
    """Count the runs with any discovery, among views that share no structure."""
    count, selector = 0, None
    for rng in map(np.random.default_rng, range(n_runs)):
        views, batches = (
            studies.UNRELATED[name](rng) if name in studies.UNRELATED else _shuffled(name, rng)
        )
        # The test does not depend on the selection, so one fit serves all runs.
        selector = selector or CDMAFS(2).fit(views)
        count += bool((selector.explain(views, batches=batches)["q_value"] < 0.05).any())
    return count


def discoveries(kind: str) -> list[float]:
    """Return the percentages of shared markers, private markers and noise at q < 0.05."""
    found = []
    for rng in map(np.random.default_rng, range(5)):
        views = studies.shared_and_private(rng, as_counts=kind == "counts")
        for _, table in CDMAFS(20).fit(views).explain(views).groupby("view"):
            parts = np.split(table["q_value"].to_numpy() < 0.05, [20, 40])
            found.append([100 * part.mean() for part in parts])
    return np.mean(found, axis=0).tolist()


def _shuffled(name: str, rng: np.random.Generator) -> tuple[list[Matrix], None]:
    first, second, *_ = load_omics(name)[0]
    return [first, second[rng.permutation(second.shape[0])]], None


def count_rows(cache: Cache, names: Sequence[str]) -> Iterator[list[Any]]:
    """Yield each omics set's counts and scores, and then the summary."""
    results = measure_all(cache, count_on_omics, names)
    for name, (widths, counts, *figures) in zip(names, results, strict=True):
        kept = ", ".join(f"{c} of {w:,}" for c, w in zip(counts, widths, strict=True))
        yield [name, kept, *(f"{figure:.1f}" for figure in figures)]
    wide = [c for ws, cs, *_ in results for w, c in zip(ws, cs, strict=True) if w >= WIDE]
    means = np.mean([result[2:] for result in results], axis=0)
    yield ["**mean**", f"median {np.median(wide):g} in views of {WIDE:,} or more", *means.round(1)]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["count", "batches", "explain"])
    cache, most = Cache("questions", quick=options.quick), 1 if options.quick else None
    omics = (SINGLE_CELL + BULK)[::-1]
    if "count" in options.only:
        header = ["Set", 'Kept by "auto"', 'Score, "auto"', "Score, 200", "Time over that of 200"]
        print_table("The count", header, count_rows(cache, omics[:most]))
        planted = [*studies.COMMON, *studies.FURTHER][:most]
        shares = measure_all(cache, markers_among_chosen, planted)
        rows = [*zip(planted, np.round(shares), strict=True), ("**mean**", np.mean(shares).round())]
        print_table('What "auto" keeps of planted studies', ["Study", "Markers, %"], rows)
    if "batches" in options.only:
        names = [name for name in omics if load_batches(name) is not None][:most]
        results = np.array(measure_all(cache, with_batches, names))
        rows = [[n, int(r[0]), *r[1:].round(1)] for n, r in zip(names, results, strict=True)]
        rows.append(["**mean**", "", *results[:, 1:].mean(axis=0).round(1)])
        print_table("Omics score at 30 features", ["Set", "Batches", "Without", "With"], rows)
    if "explain" in options.only:
        names, n_runs = [*SHUFFLED[:most], *list(studies.UNRELATED)[:most]], most or 40
        counts = measure_all(cache, partial(false_alarms, n_runs=n_runs), names)
        header = ["Shuffled set, or what is shared", f"Runs with a discovery, of {n_runs}"]
        print_table("False alarms at q < 0.05", header, zip(names, counts, strict=True))
        kinds = ["measurements", "counts"][:most]
        rows = [
            [k, *np.round(r, 1)]
            for k, r in zip(kinds, measure_all(cache, discoveries, kinds), strict=True)
        ]
        print_table(
            "Discoveries, %", ["Values", "Shared markers", "Private markers", "Noise"], rows
        )


if __name__ == "__main__":
    main()
