"""Check the command's targets, and write its tables."""

import csv
import io
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from cdmafs._core.files import IsOurs, check_writable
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


def check_targets(targets: Sequence[tuple[Path, IsOurs]], inputs: Sequence[Path]) -> None:
    """Refuse outputs that would replace the user's files or each other, or cannot be written."""
    resolved = [target.resolve() for target, _ in targets]
    for (target, is_ours), real in zip(targets, resolved, strict=True):
        holds_input = is_zarr(real) and any(path.resolve().is_relative_to(real) for path in inputs)
        if holds_input or (real.exists() and any(map(real.samefile, inputs))):
            raise ValueError(f"{target}: this is an input, and will not be overwritten.")
        if sum(other.is_relative_to(real) for other in resolved) > 1:
            raise ValueError(f"{target}: two outputs need this name.")
        check_writable(target, is_ours)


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
