"""Calls that run alike on this version and on the release, since they use only public names."""

import pickle
import sys
import time
import timeit
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import cdmafs


def select(views: Sequence[Any], budgets: Sequence[Any], settings: dict[str, Any]) -> list[Any]:
    """Return each view's selected columns, for each of several budgets."""
    return [fit.selected_ for fit in cdmafs.CDMAFS(**settings).fit_budgets(views, budgets)]


def best_time(call: Callable[[], object], repeats: int = 1) -> float:
    """Return the least seconds that a call takes, once threads that were left spinning are idle."""
    time.sleep(0.2)
    return min(timeit.repeat(call, number=1, repeat=repeats))


def _serve(folder: Path) -> None:
    """Answer pickled calls from standard input until it closes."""
    if not Path(cdmafs.__file__).is_relative_to(folder):
        raise SystemExit(f"cdmafs was imported from {cdmafs.__file__}, not from {folder}.")
    with suppress(EOFError):
        while True:
            function, args = pickle.load(sys.stdin.buffer)
            pickle.dump(function(*args), sys.stdout.buffer)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
