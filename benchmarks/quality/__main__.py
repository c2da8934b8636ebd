"""Score the default beside simple rivals, and without the rules that a setting turns off.

It needs the `rivals` extra.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial

import joblib
import numpy as np

from benchmarks.quality.omics import BULK, GUT, SINGLE_CELL, load_omics, omics_budgets, omics_score
from benchmarks.quality.score import FACES, HELD_OUT, SCORED, budgets_of, load_prepared, score
from benchmarks.quality.selectors import ABLATIONS, RIVALS
from benchmarks.support.cache import Cache
from benchmarks.support.report import parse_options, print_table
from tests import studies

STUDIES = studies.COMMON | studies.FURTHER
OMICS = SINGLE_CELL + BULK
THREE = ["sk_basehock", "sk_isolet", "landuse21"]
SEEDS = range(3)


def measure(cache: Cache, selector: str, name: str) -> list[float]:
    """Return a study's recall, a set's quality score, or its omics scores at 200 and 30."""
    select = (RIVALS | ABLATIONS)[selector]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if name in STUDIES:
            drawn = (studies.draw(STUDIES[name], seed) for seed in SEEDS)
            recalls = [studies.recall(select(views, [d])[0], masks) for views, d, masks in drawn]
            return [float(np.mean(recalls))]
        if name in (*OMICS, GUT):
            views, labels = load_omics(name)
            budgets = [omics_budgets(views, d) for d in (200, 30)]
        else:
            views, labels = load_prepared(name)
            budgets = [budgets_of(views)]
        judge = partial(omics_score if name in (*OMICS, GUT) else score, views, labels)
        # A key made from the selection lets selectors that agree share a score.
        return [
            cache.get(f"{name},{joblib.hash(kept)}", partial(judge, kept))
            for kept in select(views, budgets)
        ]


def results(cache: Cache, selector: str, names: Sequence[str]) -> np.ndarray:
    """Return a row of figures for each set, measured on a process for each core."""
    get = joblib.delayed(cache.get)
    return np.array(
        joblib.Parallel(-1)(
            get(f"{selector},{n}", partial(measure, cache, selector, n)) for n in names
        )
    )


def by_set(cache: Cache, selectors: Sequence[str], names: Sequence[str]) -> Iterator[list[str]]:
    """Yield a row for each set, and then the means."""
    figures = np.stack([results(cache, selector, names) for selector in selectors], axis=1)
    for name, row in zip([*names, "**mean**"], [*figures, figures.mean(axis=0)], strict=True):
        yield [name, *(" / ".join(f"{value:.1f}" for value in entry) for entry in row)]


def ablation(
    cache: Cache, groups: Sequence[Sequence[str]], rules: Sequence[str]
) -> Iterator[list[str]]:
    """Yield the default's means, and how each changes without a rule."""

    def means(selector: str) -> np.ndarray:
        return np.concatenate([results(cache, selector, names).mean(axis=0) for names in groups])

    base = means("default")
    yield ["*nothing*", *(f"{value:.1f}" for value in base)]
    for rule in rules:
        yield [rule, *(f"{value:+.1f}" for value in means(rule) - base)]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["planted", "omics", "quality", "losses", "ablation"])
    cache = Cache("quality", quick=options.quick)
    groups = [[*studies.COMMON], [*studies.FURTHER], OMICS, [*SCORED], THREE, [*HELD_OUT]]
    rivals, rules = list(RIVALS), list(ABLATIONS)
    if options.quick:
        groups = [["six samples"], ["mixed units"], ["liver_toxicity"], *[["breast"]] * 3]
        rivals = ["default", "all features", "random"]
    common, further, omics, scored, three, held_out = groups
    for part, title, selectors, names in (
        ("planted", "Recall of markers, common studies", rivals[:1], common),
        ("planted", "Recall of markers, further studies", rivals[:1], further),
        ("omics", "Omics score at 200 / 30 features", rivals, omics),
        ("losses", "Omics score at 200 / 30 features", rivals, [GUT]),
        ("losses", "Quality score", rivals[:3], [FACES]),
        ("quality", "Quality score, nine sets", rivals[:3], scored),
        ("quality", "Quality score, three more", rivals[:3], three),
        ("quality", "Quality score, held-out sets", rivals[:3], held_out),
    ):
        if part in options.only and not (options.quick and part == "losses"):
            print_table(title, ["Set", *selectors], by_set(cache, selectors, names))
    if "ablation" in options.only:
        header = ["Without", "Common studies", "Further studies", "Omics, 200", "Omics, 30"]
        rows = ablation(cache, groups[:5], rules)
        print_table("Ablation", [*header, "Nine sets", "Three more"], rows)


if __name__ == "__main__":
    main()
