"""Write results without harming a file that is already there."""

import csv
import io
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from cdmafs.io._anndata import is_zarr

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name


def write_csv(path: Path | None, rows: Iterable[Iterable[object]], delimiter: str = ",") -> None:
    """Write UTF-8, whatever the locale, to `path` or else to standard output."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    if path is not None:
        path.write_text(text.getvalue(), encoding="utf-8")
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(text.getvalue())


def check_targets(targets: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse outputs that would replace an input or each other, or that cannot be written."""
    resolved = [target.resolve() for target in targets]
    for target, real in zip(targets, resolved, strict=True):
        is_store = target.suffix == ".zarr" and is_zarr(real)
        holds_input = is_store and any(path.resolve().is_relative_to(real) for path in inputs)
        is_in_store = any(is_zarr(path) and real.is_relative_to(path.resolve()) for path in inputs)
        if holds_input or is_in_store or (real.exists() and any(map(real.samefile, inputs))):
            raise ValueError(f"{target}: this is an input, and will not be overwritten.")
        if sum(other.is_relative_to(real) for other in resolved) > 1:
            raise ValueError(f"{target}: two outputs need this name.")
        if not is_store and any(path.exists() and not path.is_file() for path in (target, real)):
            raise ValueError(f"{target}: this exists and is not a regular file.")
        folder = next(parent for parent in real.parents if parent.exists())
        if not folder.is_dir() or not os.access(real if real.exists() else folder, os.W_OK):
            raise ValueError(f"{target}: this cannot be written in {folder}.")


def check_outside_tenx(targets: Sequence[Path], given: Path) -> None:
    """Refuse reduced copies in a 10x input's folder, where they would replace or hide its files."""
    folder = (given if given.is_dir() else given.parent).resolve()
    for target in targets:
        for parent in (target.parent.resolve(), target.resolve().parent):
            # A folder's matrix is also sought in the folders within it.
            if parent.is_relative_to(folder) if given.is_dir() else parent == folder:
                raise ValueError(
                    f"{target}: this is in the folder of the 10x input {given}. Give --reduced "
                    "another folder."
                )


def write_all(writers: Mapping[Path, Callable[[Path], None]]) -> None:
    """Have each writer fill a draft, and move the drafts into place once all are complete."""
    with ExitStack() as stack:
        drafts = {}
        for target, write in writers.items():
            real = target.resolve()
            try:
                real.parent.mkdir(parents=True, exist_ok=True)
                # A rename is atomic only within one file system, so the draft lies close by.
                folder = tempfile.TemporaryDirectory(prefix=".cdmafs-", dir=real.parent)
                drafts[real] = Path(stack.enter_context(folder), real.name)
                write(drafts[real])
                if real.exists() and real.is_dir() == drafts[real].is_dir():
                    shutil.copymode(real, drafts[real])
            except OSError as error:
                raise OSError(error.errno, error.strerror or str(error), str(target)) from error
        for real, draft in drafts.items():
            if real.is_dir():  # move the old zarr store aside, to be deleted with the draft folder
                real.replace(draft.with_name(f"{draft.name}.old"))
            draft.replace(real)
