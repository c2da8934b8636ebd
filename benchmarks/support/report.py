"""What the benchmark commands share: their options and their Markdown tables."""

import argparse
from collections.abc import Iterable, Sequence


def parse_options(description: str | None, parts: Sequence[str] = ()) -> argparse.Namespace:
    """Read `--quick`, and which of a command's parts to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser.parse_args()


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, each row as soon as it is ready."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
