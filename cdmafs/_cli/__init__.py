"""The ``cdmafs`` command."""

import os
import re
import sys
import warnings
from collections.abc import Sequence

from cdmafs._cli._arguments import build_parser

# The library's messages name Python arguments; a user of the shell needs the flags.
_FLAG_OF_ARGUMENT = {
    'impute="mean"': "--impute mean",
    'impute="min"': "--impute min",
    "features_in_rows=True": "--features-in-rows",
    "features_in_rows=False": "--no-features-in-rows",
    "n_features_to_select": "-d",
    "algorithm=": "--algorithm ",
    **{f"graph {verb}": f"--labels {verb}" for verb in ("has", "gives", "lacks", "cannot")},
    "mask=": "--mask=",
    "views=": "--views",
}
# A user's own names stand in quotes or before a colon, and are passed over.
_ARGUMENT = re.compile(
    "|".join([r"(?<!\w)'[^']*'(?!\w)", r"^\S+: ", *map(re.escape, _FLAG_OF_ARGUMENT)])
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    summary = None
    try:
        # Warnings wait for success, so that a failure is always a single line.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", module="anndata|mudata|zarr")
            if arguments.command == "demo":
                from cdmafs._cli._demo import run as run_demo

                run_demo()
            else:
                from cdmafs._cli._select import run

                summary = run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        _report("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except (ImportError, MemoryError, ValueError) as error:
        _report("error", error)
        return 1
    if summary:
        print(f"cdmafs: {summary}", file=sys.stderr)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _report("warning", message)
    return 0


def _report(severity: str, problem: object) -> None:
    message = " ".join(str(problem).splitlines()) or type(problem).__name__
    message = _ARGUMENT.sub(lambda found: _FLAG_OF_ARGUMENT.get(found[0], found[0]), message)
    print(f"cdmafs: {severity}: {message}", file=sys.stderr)
