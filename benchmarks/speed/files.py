"""Time the command on a CSV file beside a script with `pandas.read_csv`, and as the rows grow.

Each run is a fresh process on one thread, start-up included. Times are CPU times. Linux only.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.support.report import parse_options, print_table

_SCRIPT = """
import sys, pandas, cdmafs
table = pandas.read_csv(sys.argv[1], index_col=0)
table = table.T if sys.argv[2] == "features" else table
cdmafs.CDMAFS(50, impute=sys.argv[3:] and "mean" or None, n_threads=1).fit(table)
"""
# A child's own peak is read, since the system's count starts from that of its parent.
_PEAK = """
import atexit, pathlib
status = lambda: pathlib.Path("/proc/self/status").read_text().split()
atexit.register(lambda: print("\\n" + status()[status().index("VmHWM:") + 1]))
"""
_COMMAND = "import sys, cdmafs._cli; sys.exit(cdmafs._cli.main())"


def counts(n_genes: int, n_samples: int) -> pd.DataFrame:
    """Draw genes by samples, in five groups that the first 100 genes mark."""
    rng = np.random.default_rng(0)
    means = np.tile(rng.lognormal(3, 1.5, (n_genes, 1)), n_samples)
    means[:100] *= 1 + 4 * (np.arange(100)[:, None] % 5 == np.arange(n_samples) % 5)
    return pd.DataFrame(rng.poisson(means)).add_prefix("gene", axis=0).add_prefix("sample")


def measure(programs: Sequence[Sequence[object]], turns: int) -> np.ndarray:
    """Return each program's least CPU seconds and MiB. They take turns, since the load drifts."""

    def run(code: object, *words: object) -> tuple[float, float]:
        before = sum(os.times()[2:4])
        command = [sys.executable, "-c", f"{_PEAK}\n{code}", *map(str, words)]
        done = subprocess.run(command, capture_output=True, check=True)
        return sum(os.times()[2:4]) - before, int(done.stdout.split()[-1]) / 2**10

    return np.min([[run(*program) for program in programs] for _ in range(turns)], axis=0)


def command(path: Path, rows: str, *flags: str) -> list[object]:
    """Return the program that selects 50 features from a file."""
    return [_COMMAND, "select", path, "-d", 50, "--threads", 1, "--rows", rows, *flags]


def beside_pandas(path: Path, table: pd.DataFrame, turns: int) -> Iterator[list[str]]:
    """Compare the command with the script, on several forms of one table."""
    gappy = table.assign(sample0=table["sample0"].where(np.arange(len(table)) % 20 == 19))
    for name, form, rows, flags in (
        ("Counts", table, "features", ()),
        ("One column mostly NA", gappy, "features", ("--impute", "mean")),
        ("Logarithms", np.log1p(table).round(4), "features", ()),
        ("Counts, samples in rows", table.T, "samples", ()),
    ):
        form.to_csv(path, na_rep="NA")
        programs = command(path, rows, *flags), [_SCRIPT, path, rows, *flags]
        ours, theirs = measure(programs, turns)[:, 0]
        yield [name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]


def growth(folder: Path, n_genes: int, n_samples: int, turns: int) -> Iterator[list[str]]:
    """Run the command on some rows and on ten times as many, less its cost on a tiny table."""
    sizes = [(100, 20), (n_genes // 2, n_samples), (5 * n_genes, n_samples)]
    for i, size in enumerate(sizes):
        counts(*size).to_csv(folder / f"{i}.csv")
    start, few, many = measure([command(folder / f"{i}.csv", "features") for i in range(3)], turns)
    for unit, small, large in zip(("Seconds", "MiB"), few - start, many - start, strict=True):
        yield [unit, f"{small:.3g}", f"{large:.4g}", f"{large / small:.1f}" if small > 0 else ""]


def main() -> None:
    """Print the tables."""
    options = parse_options(__doc__, ["pandas", "growth"])
    n_genes, n_samples, turns = (200, 20, 1) if options.quick else (20_000, 500, 3)
    with tempfile.TemporaryDirectory() as folder:
        if "pandas" in options.only:
            rows = beside_pandas(Path(folder, "a.csv"), counts(n_genes, n_samples), turns)
            title = f"{n_genes:,} genes by {n_samples} samples"
            header = ["Table", "Command, s", "Script, s", "Ratio"]
            print_table(title, header, [next(rows)] if options.quick else rows)
        if "growth" in options.only:
            header = ["Beyond start-up", f"{n_genes // 2:,} rows", f"{5 * n_genes:,}", "Ratio"]
            print_table("Growth", header, growth(Path(folder), n_genes, n_samples, turns))


if __name__ == "__main__":
    main()
