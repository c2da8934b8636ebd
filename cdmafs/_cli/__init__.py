"""The ``cdmafs`` command."""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from cdmafs._cli._arguments import parse_arguments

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
    "mask=": "--mask=",
    "views=": "--views",
}
# A name as `repr` gives it.
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = parse_arguments(argv)
    report = partial(_report, arguments)
    try:
        # Warnings wait for success, so that a failure is always a single line.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", module="anndata|mudata|openpyxl|zarr")
            summary = importlib.import_module(f"{__name__}._{arguments.command}").run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        report("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except (ImportError, MemoryError, ValueError) as error:
        report("error", error)
        return 1
    if summary:
        print(f"cdmafs: {summary}", file=sys.stderr)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        report("warning", message)
    return 0


def _report(arguments: argparse.Namespace, severity: str, problem: object) -> None:
    """Print a message on one line, with flags in place of Python's arguments."""
    message = " ".join(str(problem).splitlines()) or type(problem).__name__
    # A user's own names are passed over: the paths, and what stands in quotes or before a colon.
    given = [*getattr(arguments, "files", ()), *vars(arguments).values()]
    paths = {str(Path(one)) for one in given if isinstance(one, Path | str)}
    own = [path for path in paths if any(name in path for name in _FLAG_OF_ARGUMENT)]
    names = "|".join(map(re.escape, _FLAG_OF_ARGUMENT))
    patterns = [*map(re.escape, sorted(own, key=len)[::-1]), _QUOTED, rf"(?<!\S)({names})(?!\w*:)"]
    message = re.sub("|".join(patterns), lambda m: _FLAG_OF_ARGUMENT.get(m[1], m[0]), message)
    print(f"cdmafs: {severity}: {message}", file=sys.stderr)
