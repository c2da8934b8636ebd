"""Time the approximate algorithm on planted data, up to a million samples.

A machine's speed drifts, so the fits of a series take turns: each size runs several times, and the
smaller ones before, between and after the largest. Each fit runs in its own process, and is saved,
so an interrupted run resumes.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.speed.inputs import N_GROUPS, N_PLANTED, dense_view, sparse_view
from benchmarks.support.cache import Cache
from benchmarks.support.isolated import in_fresh_process, peak_gib, timed
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS


def measure(kind: str, n: int, settings: str) -> tuple[float, float, float]:
    """Return a fit's seconds, the process's peak GiB, and the share of planted features found."""
    rng = np.random.default_rng(0)
    labels, planted = rng.integers(N_GROUPS, size=n), N_PLANTED[kind]
    views = [{"dense": dense_view, "sparse": sparse_view}[kind](labels, rng) for _ in range(2)]
    make = CDMAFS.paper if settings == "paper" else CDMAFS
    make(1, algorithm="approximate").fit(views[0][:500])  # so that imports are not timed
    selector, seconds = timed(make(planted, algorithm="approximate").fit, views)
    return seconds, peak_gib(), float(np.mean(np.concatenate(selector.selected_) < planted))


def rows(cache: Cache, kind: str, settings: str, sizes: Sequence[int]) -> Iterator[list[str]]:
    """Yield each size's mean time, worst memory and worst recovery, and how the first two grew."""
    smaller, largest = [*sizes[:-1]] * 2, sizes[-1]
    fits: dict[int, list[tuple[float, float, float]]] = {n: [] for n in sizes}
    for n in [*smaller, largest, *smaller, largest, *smaller]:
        compute = partial(in_fresh_process, measure, kind, n, settings)
        fits[n].append(cache.get(f"{kind},{n},{settings},{len(fits[n])}", compute))
    before = None
    for n in sizes:
        seconds, peaks, found = np.transpose(fits[n])
        costs = np.array([seconds.mean(), peaks.max()])
        growth = ["", ""] if before is None else [f"{ratio:.1f}" for ratio in costs / before]
        time = f"{seconds.mean():.1f} ({seconds.min():.1f} to {seconds.max():.1f})"
        yield [kind, settings, f"{n:,}", time, f"{peaks.max():.2f}", *growth, f"{found.min():.0%}"]
        before = costs


def main() -> None:
    """Print the table."""
    quick = parse_options(__doc__).quick
    dense_sizes = [500] if quick else [10_000, 100_000, 1_000_000]
    series = [
        ("dense", "default", dense_sizes),
        ("dense", "paper", dense_sizes[:2]),
        ("sparse", "default", [100] if quick else [20_000, 200_000]),
    ]
    header = ["Views", "Settings", "Samples", "Seconds", "Peak GiB", "Time grew", "Memory grew"]
    cache = Cache("scale", quick=quick)
    table = (row for one in series for row in rows(cache, *one))
    print_table("Two planted views", [*header, "Found"], table)


if __name__ == "__main__":
    main()
