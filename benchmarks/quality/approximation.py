"""Set the approximate algorithm beside the exact one, and beside an exact fit of a subsample.

The subsample is the largest tried that takes no longer than the approximate fit. The approximate
fit is repeated with other seeds, and with the small blocks that only far larger data would get.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from cdmafs._fit.algorithms import Approximate
from cdmafs._prepare.preparation import SCALINGS

from benchmarks.quality.score import SCORED, budgets_of, load_prepared, score
from benchmarks.support.cache import Cache
from benchmarks.support.isolated import timed
from benchmarks.support.planned import select_with
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS, Alignment
from cdmafs._core.records import View
from cdmafs._core.types import Indices, Matrix
from cdmafs._input.values import as_numbers

SETTINGS = {"default": CDMAFS, "paper": CDMAFS.paper}
UNSCORED = ["bbcsport_counts", "blogcatalog_network", "hdigit"]
OTHER_SEEDS = [1, 2]


def fit_subsample(selector: CDMAFS, views: Sequence[Matrix], seconds: float, size: int) -> CDMAFS:
    """Fit exactly to `size` random rows, or to as many fewer as it takes to be on time."""
    order = np.random.default_rng(0).permutation(views[0].shape[0])
    while True:
        _, taken = timed(selector.fit, [view[np.sort(order[:size])] for view in views])
        if taken <= seconds or size < 100:
            return selector
        size = int(size * min(0.9, (seconds / taken) ** 0.5))


def kept_alignment(
    exact: CDMAFS, selected: Sequence[Indices], views: Sequence[Matrix]
) -> list[float]:
    """Return each view's alignment, under the exact objective, at this selection."""
    values = []
    for number, view in enumerate(views):
        given = View(number, as_numbers(view, "view"), np.arange(view.shape[0]))
        X = SCALINGS[exact.scaling_[number]](given, float, 1).values
        objective = Alignment(
            X, exact.graph_, exact.sigma2_[number], exact.objective == "normalized"
        )
        values.append(objective.value_and_grad(np.isin(range(X.shape[1]), selected[number]))[0])
    return values


def compare(name: str, make: Callable[..., CDMAFS]) -> dict[str, list[float]]:
    """Fit one set in the three ways."""
    views, labels = load_prepared(name)
    make(1, algorithm="approximate").fit(views[0][:50])  # so that imports are not timed
    make = partial(make, budgets_of(views))
    exact, exact_seconds = timed(make(algorithm="exact").fit, views)
    approximate, seconds = timed(make(algorithm="approximate").fit, views)
    fits = [exact, approximate]
    if exact_seconds > seconds:  # otherwise the subsample is the exact fit itself
        size = int(len(labels) * (seconds / exact_seconds) ** 0.5)
        fits.append(fit_subsample(make(algorithm="exact"), views, seconds, size))
    reseeded = [make(algorithm="approximate", random_state=s).fit(views) for s in OTHER_SEEDS]
    fewest_pairs, budgets = {"block_pairs": 0, "link_pairs": 0}, [budgets_of(views)]
    [in_small_blocks] = select_with(Approximate, fewest_pairs, views, budgets, approximate)

    best = np.array(kept_alignment(exact, exact.selected_, views))

    def kept(selected: Sequence[Indices]) -> list[float]:
        values = np.array(kept_alignment(exact, selected, views))
        return [values.sum() / best.sum(), (values / best).min()]

    return {
        "seconds": [exact_seconds, seconds],
        "kept": kept(approximate.selected_),
        "reseeded": [kept(fit.selected_)[0] for fit in reseeded],
        "small blocks": kept(in_small_blocks),
        "subsample": [kept(fits[2].selected_)[0], fits[2].graph_.shape[0]] if fits[2:] else [],
        "scores": [score(views, labels, fit.selected_) for fit in fits[:2]]
        if name in SCORED
        else [],
    }


def real_rows(cache: Cache, names: Sequence[str], settings: str) -> Iterator[list[str]]:
    """Yield a row for each set, and the mean scores."""
    scores = []
    for name in names:
        result = cache.get(f"{settings},{name}", partial(compare, name, SETTINGS[settings]))
        scores += [result["scores"]] if result["scores"] else []
        yield [
            name,
            "{:.1f} / {:.1f}".format(*result["seconds"]),
            "{:.1%} ({:.1%})".format(*result["kept"]),
            ", ".join(f"{value:.1%}" for value in result["reseeded"]),
            "{:.1%} ({:.1%})".format(*result["small blocks"]),
            "{:.1%} ({:,})".format(*result["subsample"]) if result["subsample"] else "",
            " / ".join(f"{value:.1f}" for value in result["scores"]),
        ]
    yield ["mean", *[""] * 5, " / ".join(f"{value:.1f}" for value in np.mean(scores, axis=0))]


def rare_cluster(n: int, settings: str) -> list[float]:
    """Count how many of a 0.1% cluster's 5 markers per view are kept, without and with sampling."""
    rng = np.random.default_rng(0)
    labels, views = rng.integers(5, size=n), rng.standard_normal((2, n, 60), dtype=np.float32)
    for view in views:
        view[:, :10] += rng.standard_normal((5, 10), dtype=np.float32)[labels]
        view[: n // 1000, 10:15] += 6
    make = partial(SETTINGS[settings], 15)
    approximate, seconds = timed(make(algorithm="approximate").fit, list(views))
    sampled = fit_subsample(make(algorithm="exact"), list(views), seconds, min(n, 20_000))
    found = [np.isin(fit.selected_, range(10, 15)).sum() for fit in (approximate, sampled)]
    return [round(seconds), int(found[0]), int(found[1]), sampled.graph_.shape[0]]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, list(SETTINGS))
    cache = Cache("approximation", quick=options.quick)
    names, n = (["breast"], 300) if options.quick else ([*SCORED, *UNSCORED], 50_000)
    header = ["Set", "Seconds, exact / approximate", "Kept (worst view)", "Other seeds"]
    header += ["Blocks of 256", "Subsample (rows)", "Quality: exact / approximate"]
    for settings in options.only:
        rows = real_rows(cache, names, settings)
        print_table(f"The {settings} settings", header, rows)
    print_table(
        f"A cluster of 0.1% among {n:,} samples",
        ["Settings", "Seconds", "Markers kept, of 10", "By the subsample", "Its rows"],
        ([s, *cache.get(f"{s},rare", partial(rare_cluster, n, s))] for s in options.only),
    )


if __name__ == "__main__":
    main()
