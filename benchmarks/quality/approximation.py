"""Set the approximate algorithm beside the exact one.

Under the paper's settings, it fits a covering sample exactly, so a random sample of the same size
is shown too. Under the default's, it fits every sample and visits only some of the pairs.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.quality.score import budgets_of, load_prepared, score
from benchmarks.support.cache import Cache
from benchmarks.support.isolated import timed
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS
from cdmafs._compute.workers import SOLVED_ROWS
from cdmafs._core.types import Matrix

SETTINGS = {"default": CDMAFS, "paper": CDMAFS.paper}
LARGE_SETS = ["blogcatalog_network", "hdigit"]
SEEDS = range(3)


def fit_random_sample(selector: CDMAFS, views: Sequence[Matrix], seed: int) -> CDMAFS:
    """Fit to as many random rows as the covering sample has."""
    rows = np.random.default_rng(seed).permutation(views[0].shape[0])[:SOLVED_ROWS]
    return selector.fit([view[np.sort(rows)] for view in views])


def compare(name: str, make: Callable[..., CDMAFS]) -> list[str]:
    """Fit one set in the three ways, and return means over the seeds."""
    views, labels = load_prepared(name)
    make = partial(make, budgets_of(views))
    exact, exact_seconds = timed(make(algorithm="exact").fit, views)
    fits, seconds = zip(
        *(timed(make(algorithm="approximate", random_state=s).fit, views) for s in SEEDS),
        strict=True,
    )
    sampled = [fit_random_sample(make(algorithm="exact"), views, seed) for seed in SEEDS]

    def shared(fit: CDMAFS) -> float:
        pairs = zip(fit.selected_, exact.selected_, strict=True)
        return float(np.mean([np.isin(*pair).mean() for pair in pairs]))

    scores = [
        np.mean([score(views, labels, fit.selected_) for fit in own])
        for own in ([exact], fits, sampled)
    ]
    return [
        f"{exact_seconds:.1f} / {np.mean(seconds):.1f}",
        " / ".join(f"{np.mean(list(map(shared, own))):.0%}" for own in (fits, sampled)),
        " / ".join(f"{value:.1f}" for value in scores),
    ]


def rare_cluster(n: int, settings: str) -> list[int]:
    """Count the kept ones of a 0.1% cluster's 5 markers in each of two views."""
    rng = np.random.default_rng(0)
    labels, views = rng.integers(5, size=n), rng.standard_normal((2, n, 60), dtype=np.float32)
    for view in views:
        view[:, :10] += rng.standard_normal((5, 10), dtype=np.float32)[labels]
        view[: n // 1000, 10:15] += 6
    make = partial(SETTINGS[settings], 15)
    approximate = make(algorithm="approximate").fit(list(views))
    sampled = fit_random_sample(make(algorithm="exact"), list(views), 0)
    return [int(np.isin(fit.selected_, range(10, 15)).sum()) for fit in (approximate, sampled)]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, list(SETTINGS))
    cache = Cache("approximation", quick=options.quick)
    names, n = (["breast"], 300) if options.quick else (LARGE_SETS, 50_000)
    header = ["Set", "Seconds: exact / approximate", "Exact features kept: approximate / random"]
    for settings in options.only:
        measure = partial(compare, make=SETTINGS[settings])
        rows = ([name, *cache.get(f"{settings},{name}", partial(measure, name))] for name in names)
        print_table(f"The {settings} settings", [*header, "Quality score of the three"], rows)
    print_table(
        f"Markers kept, of 10, of a cluster of 0.1% among {n:,} samples",
        ["Settings", "Approximate", "Random sample"],
        ([s, *cache.get(f"{s},rare", partial(rare_cluster, n, s))] for s in options.only),
    )


if __name__ == "__main__":
    main()
