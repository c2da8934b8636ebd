"""The ``cdmafs`` command: its arguments, its exit status and its messages."""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cdmafs import __version__

# This module imports nothing heavy, so that help and a wrong flag are answered at once.
KINDS = ("counts", "intensities", "measurements", "coordinates")
ASSAY = ("technology", "max_load", "max_feature_load", "budget", "costs")
SCALINGS = ("auto", *KINDS, "unit", "standard", "tfidf", None)
_BUDGETS = "a count (50), a fraction (0.1), auto, or one per view (50,auto or rna=50,adt=20)"
# The library's messages name Python arguments; a user of the shell needs the flags.
_FLAG_OF_ARGUMENT = {
    'impute="mean"': "--impute mean",
    'impute="min"': "--impute min",
    "features_in_rows=True": "--features-in-rows",
    "features_in_rows=False": "--no-features-in-rows",
    "n_features_to_select": "-d",
    "algorithm=": "--algorithm ",
    **{f"graph {verb}": f"--labels {verb}" for verb in ("has", "gives", "lacks", "cannot")},
    "Set view_weights": "In Python, set view_weights",
    "max_load=": "--max-load=",
    "max_feature_load=": "--max-feature-load=",
    "budget=": "--budget=",
    "mask=": "--mask=",
    "views=": "--views",
}
# A name as `repr` gives it.
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = _parse(argv)
    try:
        # Warnings wait for success, so that a failure is always a single line.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", module="anndata|mudata|openpyxl|zarr")
            warnings.filterwarnings("ignore", "Columns .* have mixed types")  # pandas
            summary = importlib.import_module(f"{__name__}._{arguments.command}").run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except (ImportError, MemoryError, OSError, ValueError) as error:
        _report(arguments, "error", error)
        return 1
    if summary:
        print(f"cdmafs: {summary}", file=sys.stderr)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _report(arguments, "warning", message)
    return 0


def _report(arguments: argparse.Namespace, severity: str, problem: object) -> None:
    """Print a message on one line, with flags in place of Python's arguments."""
    if isinstance(problem, OSError) and problem.filename:
        problem = f"{problem.filename}: {problem.strerror}."
    message = " ".join(str(problem).splitlines()) or type(problem).__name__
    # A user's own names are passed over: the paths, and what stands in quotes or before a colon.
    given = [*getattr(arguments, "files", ()), *vars(arguments).values()]
    paths = {str(Path(one)) for one in given if isinstance(one, Path | str)}
    own = [path for path in paths if any(name in path for name in _FLAG_OF_ARGUMENT)]
    names = "|".join(map(re.escape, _FLAG_OF_ARGUMENT))
    patterns = [*map(re.escape, sorted(own, key=len)[::-1]), _QUOTED, rf"(?<!\S)({names})(?!\w*:)"]
    message = re.sub("|".join(patterns), lambda m: _FLAG_OF_ARGUMENT.get(m[1], m[0]), message)
    print(f"cdmafs: {severity}: {message}", file=sys.stderr)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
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
    if arguments.command == "select" and arguments.d is None and arguments.budget is None:
        select.error("the following arguments are required: -d")
    if not getattr(arguments, "panel", True) and any(vars(arguments)[f] is not None for f in ASSAY):
        select.error("--technology, --budget, --costs and the loads need --panel")
    for flag in ("rows", "impute") if arguments.command == "select" else ():
        values, count = getattr(arguments, flag) or [None], len(arguments.files)
        if len(values) not in (1, count):
            select.error(f"--{flag} has {len(values)} entries, but there are {count} files")
        setattr(arguments, flag, values * (count // len(values)))
    return arguments


class _Once(argparse.Action):
    """Stores a value, but refuses a second one, which would silently replace the first."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (None, value):
            parser.error(f"{flag} is given twice. Give it once, with all that it should hold")
        setattr(namespace, self.dest, value)


def _add_flags(parser: argparse.ArgumentParser) -> None:
    def add(flags: str, metavar: str | None, help: str, type: Any = None, **options: Any) -> None:
        """Add a flag to the current group. One without a metavar is a switch."""
        valued = {"metavar": metavar, "type": type, "action": _Once}
        kind = valued if metavar else {"action": "store_true"}
        group.add_argument(*flags.split(), help=help, **kind | options)

    group: Any = parser
    formats = "CSV, TSV, .xlsx, .parquet, .npy, .npz, .mtx, .h5ad, zarr, a 10x folder or .h5 file"
    add("files", "FILE", f"one .mat or .h5mu file, or any of: {formats}", Path, nargs="+")
    budgets = partial(_checked, _budgets, _BUDGETS)
    add("-d", "N", f"features to keep in each view: {_BUDGETS}", budgets)

    group = (method := parser.add_argument_group("method")).add_mutually_exclusive_group()
    add("--panel", None, "design a panel that tells all kinds apart")
    add("--paper", None, "use the published settings")
    group = method
    add("--labels", "FILE|COLUMN", "classes to tell apart: a table with IDs, or a column of obs")
    add("--batches", "FILE|COLUMN", "a table of sample IDs and their batches, or a column of obs")
    add("--covariates", "FILE|COLUMN,...", "what to discount: a table, or columns of obs")
    scalings = _words({str(name).lower(): name for name in SCALINGS})
    add("--scaling", "KIND", f"{', '.join(KINDS)}, or one per view (counts,auto)", scalings)
    fills = _words({"mean": "mean", "min": "min", "none": None})
    add("--impute", "HOW", "fill gaps by mean or min, or one per file (mean,min,none)", fills)
    add("--include", "FILE", "features to select in any case, one per line", Path)
    add("--exclude", "FILE", "features to ignore, one per line", Path)
    add("--no-strict-exclude", None, "pass over unknown names in --exclude and --candidates")
    add("--candidates", "FILE", "all that may be selected beside --include, one per line", Path)
    linear = "approximate takes time linear in the number of samples"
    group.add_argument("--algorithm", choices=["auto", "exact", "approximate"], help=linear)
    add("--threads", "N", "default: all available cores", partial(_checked, _count, "a count"))

    group = parser.add_argument_group("assay", "These go with --panel.")
    add("--technology", "NAME", "imaging or sequencing", choices=["imaging", "sequencing"])
    add("--max-load", "SHARE", "of any group's transcripts, that the panel may take", float)
    add("--max-feature-load", "SHARE", "the same, for any one feature", float)
    add("--budget", "TOTAL", "what all views' features may cost; -d then gives limits", float)
    add("--costs", "FILE", "lines of feature,cost or view,cost or view,feature,cost", Path)

    group = parser.add_argument_group("input", "An error says when one of these is needed.")
    either = argparse.BooleanOptionalAction
    add("--features-in-rows", None, "each row is a feature, each column a sample", action=either)
    sides = _words({"features": True, "samples": False, "auto": None})
    add("--rows", "WHAT,...", "what the rows are, or in each file (features,samples,auto)", sides)
    pattern = partial(_checked, re.compile, "a regular expression")
    add("--sample-columns", "REGEX", "the samples' columns and IDs, as in 'iBAQ (.+)'", pattern)
    add("--header", None, "a table names its columns", action=either)
    add("--id-column", "COLUMN", "the column of row names, by name or number from 1")
    without = {"dest": "id_column", "action": "store_false", "default": None}
    add("--no-id-column", None, "a table has no such column", **without)
    add("--decimal", "MARK", "a table's decimal mark, '.' or ','", choices=[".", ","])
    encoding = partial(_checked, lambda name: "a".encode(name) and name, "a text encoding")
    add("--encoding", "NAME", "a table's encoding, such as cp1251", encoding)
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


def _checked(convert: Callable[[str], Any], expected: str, text: str) -> Any:
    try:
        return convert(text)
    except (LookupError, ValueError, re.error):
        raise argparse.ArgumentTypeError(f"{text!r} is not {expected}") from None


def _budgets(text: str, *, is_one_of_many: bool = False) -> Any:
    if "=" in text:
        pairs = (part.rsplit("=", 1) for part in text.split(","))
        return {name.strip(): _budgets(count, is_one_of_many=True) for name, count in pairs}
    if "," in text:
        return [_budgets(part, is_one_of_many=True) for part in text.split(",")]
    if (text := text.strip()) == "auto":
        return text
    if text.isdecimal():
        return int(text) if is_one_of_many else _count(text)
    return float(text) if 0 < float(text) <= 1 else _count(text)


def _count(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def _words(meanings: dict[str, Any]) -> Callable[[str], list[Any]]:
    """Return a reader of one of these words, or of several between commas."""
    expected = f"one of {', '.join(meanings)}"
    return partial(_checked, lambda t: [meanings[w] for w in re.split(", *", t.lower())], expected)
