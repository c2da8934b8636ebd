"""What the benchmark commands share: their options and their Markdown tables."""

import argparse
from collections.abc import Iterable, Sequence


def parse_options(
    description: str | None, parts: Sequence[str] = (), further: Sequence[str] = ()
) -> argparse.Namespace:
    """Read `--quick`, and which parts to run. `further` parts run only by name or to be checked."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    if parts:
        parser.add_argument("--only", nargs="+", choices=[*parts, *further])
    options = parser.parse_args()
    if parts and not options.only:
        options.only = [*parts, *further] if options.quick else parts
    return options


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, each row as soon as it is ready."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
