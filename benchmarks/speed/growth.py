"""Plot the time of one value and gradient against the samples and against the features."""

import timeit
from functools import partial

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.support.cache import RESULTS
from benchmarks.support.report import parse_options
from cdmafs import Alignment, transition_matrix
from tests import twins

PLOT = RESULTS / "growth.png"
LINES = {
    "NumPy": (twins.Alignment, 1.0),
    "cdmafs, dense": (Alignment, 1.0),
    "cdmafs, 2% non-zero": (Alignment, 0.02),
}


def seconds(kind: type, density: float, n: int, width: int) -> float:
    """Time the best of a few evaluations on random data."""
    rng = np.random.default_rng(0)
    X = twins.unit_rows(rng.random((n, width)) * (rng.random((n, width)) < density))
    call = partial(kind(X, transition_matrix(X)).value_and_grad, np.ones(width))
    return min(timeit.repeat(call, number=1, repeat=3 if n > 2000 else 9))


def main() -> None:
    """Measure and draw."""
    quick = parse_options(__doc__).quick
    sizes = [50, 100] if quick else [250, 500, 1000, 2000, 4000, 8000]
    fixed = 100 if quick else 1000
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
    for label, line in LINES.items():
        left.loglog(sizes, [seconds(*line, n, fixed) for n in sizes], marker="o", label=label)
        right.loglog(sizes, [seconds(*line, fixed, width) for width in sizes], marker="o")
    left.set(xlabel=f"Samples n, at D = {fixed}", ylabel="Seconds")
    right.set(xlabel=f"Features D, at n = {fixed}")
    left.legend(frameon=False)
    for ax in left, right:
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=110)


if __name__ == "__main__":
    main()
