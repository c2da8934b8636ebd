"""The command's arguments."""

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any

from cdmafs import __version__

# This module imports nothing heavy, so that help and a wrong flag are answered at once.
KINDS = ("counts", "intensities", "measurements", "coordinates")
SCALINGS = ("auto", *KINDS, "unit", "standard", "tfidf", None)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``cdmafs`` and its subcommands."""
    parser = argparse.ArgumentParser(
        prog="cdmafs", description="Unsupervised feature selection for multi-view data."
    )
    parser.add_argument("--version", action="version", version=f"cdmafs {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="run a small example")
    select = commands.add_parser(
        "select",
        help="select features from files",
        description="Select features in each view, and print them as CSV with their ranks.",
        # An abbreviation that works today would break when a similar flag is added.
        allow_abbrev=False,
    )
    select.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="one .mat or .h5mu file, or any of: CSV, TSV, .xlsx, .parquet, .npy, .npz, .mtx, "
        ".h5ad, a zarr store, a 10x folder or .h5 file",
    )
    select.add_argument(
        "-d",
        dest="n_features",
        required=True,
        type=_budgets,
        metavar="N",
        help="features to keep in each view: a count (50), a fraction (0.1), auto, "
        "or one per view, in order (50,auto,0.5) or by name (rna=100,adt=20)",
    )
    _add_method(select)
    _add_input(select)
    _add_output(select)
    return parser


def _add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    add, add_preset = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add_preset("--panel", action="store_true", help="design a panel that tells all kinds apart")
    add_preset("--paper", action="store_true", help="use the published settings")
    add(
        "--labels",
        metavar="FILE|COLUMN",
        help="known classes to tell apart: a table of sample IDs and labels, or a column of obs",
    )
    add(
        "--scaling",
        type=_scalings,
        default=argparse.SUPPRESS,  # None is a scaling
        metavar="KIND",
        help=f"what the values are, if not recognised rightly: {', '.join(KINDS)}; or one per "
        "view (counts,auto)",
    )
    add(
        "--impute",
        type=partial(_words, {"mean": "mean", "min": "min", "none": None}),
        metavar="HOW",
        help="fill scattered missing values: mean if they are missing at random, min if they are "
        "below detection or in a 0/1 table; or one per file (mean,min,none)",
    )
    add("--include", type=Path, metavar="FILE", help="features to select in any case, one per line")
    add("--exclude", type=Path, metavar="FILE", help="features to ignore, one per line")
    add(
        "--no-strict-exclude",
        dest="strict_exclude",
        action="store_false",
        help="pass over the names in --exclude that the data lack, as those of a stock list may",
    )
    add(
        "--batches",
        metavar="FILE|COLUMN",
        help="a table of sample IDs and their batches, or a column of obs",
    )
    add(
        "--covariates",
        metavar="FILE|COLUMN,...",
        help="scores and categories to discount: a table with a header, or columns of obs",
    )
    add(
        "--algorithm",
        choices=["auto", "exact", "approximate"],
        help="approximate takes time linear in the number of samples",
    )
    add("--threads", type=_count, metavar="N", help="default: all available cores")


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "input", "The layout is worked out from the file. An error says when a flag is needed."
    ).add_argument
    add(
        "--features-in-rows",
        action=argparse.BooleanOptionalAction,
        help="each row is a feature and each column a sample",
    )
    add(
        "--rows",
        type=partial(_words, {"features": True, "samples": False, "auto": None}),
        metavar="WHAT,...",
        help="what each file's rows are, if the files differ (features,samples,auto)",
    )
    add(
        "--sample-columns",
        type=_pattern,
        metavar="REGEX",
        help="the columns that are samples, in a table with features in rows; a group in brackets "
        "gives the ID, as in 'iBAQ (.+)'",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="a table names its columns")
    add("--id-column", metavar="COLUMN", help="the column of row names, by name or number from 1")
    add(
        "--no-id-column",
        dest="id_column",
        action="store_const",
        const=False,
        help="a table has no such column",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark, '.' or ','")
    add("--encoding", type=_encoding, metavar="NAME", help="a table's encoding, such as cp1251")
    add(
        "--views",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="NAME,...",
        help="the variables, modalities, sheets or 10x feature types to read",
    )
    add("--layer", metavar="NAME", help="the layer of AnnData or MuData to read in place of X")
    add("--mask", metavar="NAME", help="the .mat variable that says which view has which sample")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="write the CSV to a file")
    add("--reduced", type=Path, metavar="DIR", help="write the reduced views into this folder")
    add("--explain", type=Path, metavar="FILE", help="write each feature's evidence as CSV")
    add("--report", type=Path, metavar="FILE", help="write an HTML page on whether to trust it")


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
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a count (50), a fraction (0.1), auto, or one per view "
            "(50,20,0.5 or rna=50,adt=20)"
        ) from None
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
