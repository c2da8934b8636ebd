"""Check the evidence that users get: `compare`, the report's verdict, and the warnings of `fit`."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from benchmarks.quality import panel_rivals
from benchmarks.quality.omics import BULK, SINGLE_CELL, load_omics
from benchmarks.quality.panel_score import HELD_OUT_SETS, TUNING_SETS, load_cells, panel_score
from benchmarks.quality.panels import library
from benchmarks.support.cache import Cache
from benchmarks.support.datasets import load
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS, report
from cdmafs.evaluation import compare
from tests import studies
from tests.fit.test_defaults import NOISE

SIZES = (15, 30, 100)
WARNINGS = {"no structure": "No view has", "nothing shared": "share none", "no say": "no say"}


def rank_correlation(name: str) -> float:
    """Rank twelve panels, of four methods and three sizes, by `preserved` and by their score."""
    views, types = load_cells(name)
    designers = partial(library, CDMAFS.panel), partial(library, CDMAFS), panel_rivals.variance
    panels = [panel for design in designers for panel in design(views, types, SIZES)]
    panels += [np.random.default_rng(0).permutation(views[0].shape[1])[:size] for size in SIZES]
    scores = panel_score(views, types, lambda *_: panels, range(len(panels)))[0]
    table = compare(CDMAFS(1), views, panels={at: {0: own} for at, own in enumerate(panels)})
    return float(spearmanr(table.query("view == 0")["preserved"][-len(panels) :], scores).statistic)


def verdicts(name: str) -> Iterator[list[str]]:
    """Yield, for each view, the verdict without labels beside the accuracies that they give."""
    views, labels = load(name) if name == "breast_tcga" else load_omics(name)
    selector = CDMAFS([min(30, view.shape[1] // 2) for view in views])
    accuracies = compare(selector, views, labels).pivot_table("accuracy", "view", "selection")
    with tempfile.TemporaryDirectory() as folder:
        report(selector, views, path := Path(folder, "report.html"))
        boxes = re.findall(r'(?s)class="verdict level(\d)">(.*?)</div>', path.read_text("utf-8"))
    for view, (level, text) in enumerate(boxes):
        named = [
            rival for rival in ("variance", "Random") if re.search(f"{rival} (features )?do", text)
        ]
        shown = (
            f"{100 * accuracies.loc[view, key]:.0f}" for key in ("selected", "variance", "random")
        )
        yield [
            name,
            str(view),
            ("trust", "care", "do not")[int(level)],
            ", ".join(named).lower(),
            *shown,
        ]


def count_warnings(draws: Sequence[Any]) -> list[str]:
    """Count the fits that give each warning."""
    counts = np.zeros(len(WARNINGS), int)
    for views in draws:
        with warnings.catch_warnings(record=True, action="always") as caught:
            CDMAFS(2).fit(views)
        counts += [any(text in str(one.message) for one in caught) for text in WARNINGS.values()]
    return [str(len(draws)), *map(str, counts)]


def situations(n_draws: int) -> dict[str, Callable[[], list[Any]]]:
    """Return ways to draw data for which it is known what a fit should warn of."""
    rngs = [np.random.default_rng(seed) for seed in range(n_draws)]

    def drawn(study: Any) -> list[Any]:
        return [[X for X, _ in study(rng)] for rng in rngs]

    def real() -> list[Any]:
        return [views for views, _ in map(load_omics, SINGLE_CELL + BULK) if len(views) > 1]

    def shuffled(draws: list[Any]) -> list[Any]:
        return [
            [first, second[rngs[0].permutation(second.shape[0])]] for first, second, *_ in draws
        ]

    paired, small = (
        studies.gaussians(200, 4, (300, 100), 20, 2.0),
        studies.gaussians(40, 2, (100, 60), 20, 2.0),
    )
    return {
        "Noise of ten kinds": lambda: [draw(rng) for draw in NOISE.values() for rng in rngs],
        "Noise, 60 x 24": lambda: [rng.normal(size=(60, 24)) for rng in rngs * 5],
        "Three clear groups, 60 x 24": partial(drawn, studies.gaussians(60, 3, [24], 6, 5.0)),
        "Two views of 200 samples": partial(drawn, paired),
        "The same, one shuffled": lambda: shuffled(drawn(paired)),
        "Two views of 40 samples": partial(drawn, small),
        "The same, one shuffled ": lambda: shuffled(drawn(small)),
        "A clear view beside noise": partial(drawn, studies.clear_beside_noise),
        "Real sets of several views": real,
        "Their first two, one shuffled": lambda: shuffled(real()),
    }


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["ranks", "verdicts", "warnings"])
    cache, cells = Cache("trust", quick=options.quick), TUNING_SETS + HELD_OUT_SETS
    known = ["breast_tcga", "cite_pbmc_inhouse", "cite_bmmc", "tcga_gbm", "gut_ibd"]
    drawn = situations(20)
    if options.quick:
        cells, known, drawn = ["multiome_bmmc"], known[:1], dict(list(situations(1).items())[:3])
    warnings.simplefilter("ignore", UserWarning)
    if "ranks" in options.only:
        found = {name: cache.get(name, partial(rank_correlation, name)) for name in cells}
        rows = [*found.items(), ("**mean**", np.mean(list(found.values())))]
        print_table(
            "Spearman correlation",
            ["Set", "With the panel score"],
            ([n, f"{r:.2f}"] for n, r in rows),
        )
    if "verdicts" in options.only:
        header = [
            "Set",
            "View",
            "Verdict",
            "Named as level",
            "Accuracy",
            "Of variance",
            "Of random",
        ]
        print_table(
            "Verdicts without labels", header, (row for name in known for row in verdicts(name))
        )
    if "warnings" in options.only:
        counts = ([title.strip(), *count_warnings(draw())] for title, draw in drawn.items())
        print_table("Fits that warn", ["Data", "Fits", *WARNINGS], counts)


if __name__ == "__main__":
    main()
