"""Print the quality score of each selector on each data set.

Rankings and scores are saved as they come, so an interrupted run resumes.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from benchmarks.quality.score import HELD_OUT, SCORED, budgets_of, load_prepared, score
from benchmarks.support.cache import Cache
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS, baselines

OURS = {"default": CDMAFS, "paper": CDMAFS.paper}
SELECTORS = [*OURS, "all features", "variance", "LaplacianScore", "UDFS", "RSFS", "MVFS", "MVUFS"]


def rank(name: str, selector: str) -> list[list[int]]:
    """Order each view's features, best first, by a method whose order serves every budget."""
    views, labels = load_prepared(name)
    if selector == "variance":
        scores = [(v.toarray() if sparse.issparse(v) else v).var(axis=0) for v in views]
    else:
        # The count of classes is the one thing that these rivals are told of the labels.
        known = {} if selector == "LaplacianScore" else {"n_clusters": len(np.unique(labels))}
        scores = getattr(baselines, selector)(**known).fit(views).scores_
    return [np.argsort(-values, kind="stable").tolist() for values in scores]


def measure(cache: Cache, name: str, selector: str, divisor: int) -> float:
    """Score one selector on one set, at the full budget over `divisor`."""
    views, labels = load_prepared(name)
    budgets = budgets_of(views, divisor)
    if selector in OURS:
        selected = OURS[selector](budgets).fit(views).selected_
    elif selector == "all features":
        selected = [np.arange(view.shape[1]) for view in views]
    else:
        orders = cache.get(f"{selector},{name},order", partial(rank, name, selector))
        selected = [np.sort(order[:d]) for order, d in zip(orders, budgets, strict=True)]
    return score(views, labels, selected)


def rows(cache: Cache, names: Sequence[str], divisor: int) -> Iterator[list[str]]:
    """Yield each selector's mean score, and its score on each set."""
    for selector in SELECTORS:
        share = 1 if selector == "all features" else divisor
        scores = [
            cache.get(f"{selector},{name},{share}", partial(measure, cache, name, selector, share))
            for name in names
        ]
        yield [selector, *(f"{value:.1f}" for value in (np.mean(scores), *scores))]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["scored", "held-out"])
    cache = Cache("baselines", quick=options.quick)
    groups = {"scored": ["breast"]} if options.quick else {"scored": SCORED, "held-out": HELD_OUT}
    for group, names in groups.items():
        for divisor, budget in (1, "full budget"), (4, "a quarter of the budget"):
            if group in options.only:
                header = ["Selector", "mean", *names]
                print_table(f"The {group} sets, {budget}", header, rows(cache, [*names], divisor))


if __name__ == "__main__":
    main()
