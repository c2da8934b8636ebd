"""The command's arguments."""

import argparse
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cdmafs import __version__

# This module imports nothing heavy, so that help and a wrong flag are answered at once.
KINDS = ("counts", "intensities", "measurements", "coordinates")
SCALINGS = ("auto", *KINDS, "unit", "standard", "tfidf", None)
_BUDGETS = "a count (50), a fraction (0.1), auto, or one per view (50,auto or rna=50,adt=20)"


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the arguments, with an entry for each file in `rows` and `impute`."""
    description = "Unsupervised feature selection for multi-view data."
    parser = argparse.ArgumentParser(prog="cdmafs", description=description)
    parser.add_argument("--version", action="version", version=f"cdmafs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="run a small example")
    # An abbreviation that works today would break when a similar flag is added.
    select = commands.add_parser("select", help="select features from files", allow_abbrev=False)
    select.description = "Select features in each view, and print them as CSV with their ranks."
    _add_flags(select)
    arguments = parser.parse_args(argv)
    for flag in ("rows", "impute") if arguments.command == "select" else ():
        values, count = getattr(arguments, flag) or [None], len(arguments.files)
        if len(values) not in (1, count):
            select.error(f"--{flag} has {len(values)} entries, but there are {count} files")
        setattr(arguments, flag, values * (count // len(values)))
    return arguments


def _add_flags(parser: argparse.ArgumentParser) -> None:
    def add(flags: str, metavar: str | None, help: str, type: Any = None, **options: Any) -> None:
        """Add a flag to the current group. One without a metavar is a switch."""
        kind = {"metavar": metavar, "type": type} if metavar else {"action": "store_true"}
        group.add_argument(*flags.split(), help=help, **kind | options)

    group: Any = parser
    formats = "CSV, TSV, .xlsx, .parquet, .npy, .npz, .mtx, .h5ad, zarr, a 10x folder or .h5 file"
    add("files", "FILE", f"one .mat or .h5mu file, or any of: {formats}", Path, nargs="+")
    budgets = f"features to keep in each view: {_BUDGETS}"
    add("-d", "N", budgets, _budgets, dest="n_features", required=True)

    group = (method := parser.add_argument_group("method")).add_mutually_exclusive_group()
    add("--panel", None, "design a panel that tells all kinds apart")
    add("--paper", None, "use the published settings")
    group = method
    add("--labels", "FILE|COLUMN", "classes to tell apart: a table with IDs, or a column of obs")
    add("--batches", "FILE|COLUMN", "a table of sample IDs and their batches, or a column of obs")
    add("--covariates", "FILE|COLUMN,...", "what to discount: a table, or columns of obs")
    kinds = f"what the values are: {', '.join(KINDS)}; or one per view (counts,auto)"
    add("--scaling", "KIND", kinds, _scalings, default=argparse.SUPPRESS)  # None is a scaling
    fills = partial(_words, {"mean": "mean", "min": "min", "none": None})
    add("--impute", "HOW", "fill gaps by mean or min, or one per file (mean,min,none)", fills)
    add("--include", "FILE", "features to select in any case, one per line", Path)
    add("--exclude", "FILE", "features to ignore, one per line", Path)
    add("--no-strict-exclude", None, "pass over the names in --exclude that the data lack")
    linear = "approximate takes time linear in the number of samples"
    group.add_argument("--algorithm", choices=["auto", "exact", "approximate"], help=linear)
    add("--threads", "N", "default: all available cores", _count)

    group = parser.add_argument_group("input", "An error says when one of these is needed.")
    either = argparse.BooleanOptionalAction
    add("--features-in-rows", None, "each row is a feature, each column a sample", action=either)
    sides = partial(_words, {"features": True, "samples": False, "auto": None})
    add("--rows", "WHAT,...", "what the rows are, or in each file (features,samples,auto)", sides)
    add("--sample-columns", "REGEX", "the samples' columns and IDs, as in 'iBAQ (.+)'", _pattern)
    add("--header", None, "a table names its columns", action=either)
    add("--id-column", "COLUMN", "the column of row names, by name or number from 1")
    without = {"dest": "id_column", "action": "store_false", "default": None}
    add("--no-id-column", None, "a table has no such column", **without)
    add("--decimal", "MARK", "a table's decimal mark, '.' or ','", choices=[".", ","])
    add("--encoding", "NAME", "a table's encoding, such as cp1251", _encoding)
    parts = "the variables, modalities, sheets or 10x feature types to read"
    add("--views", "NAME,...", parts, lambda text: [name.strip() for name in text.split(",")])
    add("--layer", "NAME", "the layer of AnnData or MuData to read in place of X")
    add("--use-raw", None, "read their raw in place of X, for the features in var")
    add("--mask", "NAME", "the .mat variable that says which view has which sample")

    group = parser.add_argument_group("output")
    add("-o --output", "FILE", "write the CSV to a file", Path)
    add("--reduced", "DIR", "write the reduced views into this folder", Path)
    add("--explain", "FILE", "write each feature's evidence as CSV", Path)
    add("--report", "FILE", "write an HTML page on whether to trust it", Path)


def _count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _budgets(text: str) -> float | str | list[float | str] | dict[str, float | str]:
    try:
        if "=" in text:
            pairs = [map(str.strip, part.rsplit("=", 1)) for part in text.split(",")]
            return {name: _budget(count) for name, count in pairs}
        budgets = [_budget(part.strip()) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not {_BUDGETS}") from None
    return budgets if len(budgets) > 1 else budgets[0]


def _scalings(text: str) -> str | list[str | None] | None:
    scalings = _words({str(name).lower(): name for name in SCALINGS}, text)
    return scalings if len(scalings) > 1 else scalings[0]


def _words(meanings: dict[str, Any], text: str) -> list[Any]:
    try:
        return [meanings[part.strip().lower()] for part in text.split(",")]
    except KeyError as error:
        raise argparse.ArgumentTypeError(f"{error} is not one of {', '.join(meanings)}") from None


def _pattern(text: str) -> str:
    try:
        return re.compile(text).pattern
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r} is no regular expression ({error})") from None


def _budget(text: str) -> float | str:
    if text == "auto":
        return text
    if not (float(text) > 0 and (text.isdecimal() or float(text) <= 1)):
        raise ValueError(text)
    return int(text) if text.isdecimal() else float(text)


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known text encoding") from None
    return name
