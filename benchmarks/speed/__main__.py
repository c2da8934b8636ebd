"""Print how fast cdmafs is beside other tools, what more threads gain, and what limits it.

It needs the `rivals` extra. The parts "sizes" and "kernels" run only if they are named.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial

from benchmarks.speed import fits, limits, threads
from benchmarks.speed.inputs import cite_seq, digits
from benchmarks.support.cache import Cache
from benchmarks.support.report import parse_options, print_table
from cdmafs import CDMAFS

Part = Callable[[], list[fits.Row]]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["dense", "cells", "threads"], ["sizes", "kernels"])
    warnings.simplefilter("ignore")
    saved = Cache("speed", quick=options.quick)
    n_digits, n, many, turns = (150, 200, 200, 1) if options.quick else (4000, 10_000, 100_000, 2)

    def rows(parts: dict[tuple[str, str], Part]) -> Iterator[fits.Row]:
        for (name, item), part in parts.items():
            yield from saved.get(f"{name},{item}", part) if name in options.only else ()

    def show(title: str, header: list[str], parts: dict[tuple[str, str], Part]) -> None:
        if any(name in options.only for name, _ in parts):
            print_table(title, header, rows(parts))

    parts: dict[tuple[str, str], Part] = {
        ("dense", "fit"): partial(fits.dense, n_digits, turns),
        ("sizes", "wide"): partial(fits.wide, 45 * n),
    }
    if not options.quick:  # which must run without the extra
        parts["cells", "fits"] = partial(fits.cells, n, turns, with_more=True)
        parts["sizes", "few"] = partial(fits.cells, 1200, 5)
        parts["sizes", "many"] = partial(fits.cells, many, 1)
        parts["sizes", "text"] = fits.bbc_sport
    show("Whole fits", fits.HEADER, parts)

    parts = {
        ("dense", "kernel"): partial(fits.dense_kernel, n_digits),
        ("kernels", "all"): lambda: [
            [name, *limits.share(*rest, n)] for name, *rest in limits.kernels(n)
        ],
    }
    show("Kernels", ["Kernel", "ms", "Nearest limit", "Share of it"], parts)

    counts = cache(partial(cite_seq, many))
    parts = {
        ("threads", "dense"): lambda: threads.gains(
            f"`CDMAFS.paper(100)`, {n_digits:,} digits", CDMAFS.paper(100), digits(n_digits)
        ),
        ("threads", "default"): lambda: threads.gains(
            f"Default, {many:,} cells", CDMAFS(), counts()
        ),
        ("threads", "panel"): lambda: threads.gains(
            f"Panel of 500, {many:,} cells", CDMAFS.panel([500, 5]), counts()
        ),
    }
    show("Threads. A replay ignores memory bandwidth and Python's lock.", threads.HEADER, parts)


if __name__ == "__main__":
    main()
