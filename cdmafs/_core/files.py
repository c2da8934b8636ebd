"""Write files without harming one that is already there."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
# Tells whether an existing file or folder is an earlier output, and so may be replaced.
IsOurs = Callable[[Path], bool]


def starts_with(pattern: bytes) -> IsOurs:
    """Return a test that knows an earlier output by a regular expression for its first bytes."""

    def is_ours(path: Path) -> bool:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return re.match(pattern, file.read(1024), re.DOTALL) is not None

    return is_ours


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file, or of all the files in a folder."""
    total = hashlib.sha256()
    for part in filter(Path.is_file, sorted(path.rglob("*")) if path.is_dir() else [path]):
        with part.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def check_writable(target: Path, is_ours: IsOurs) -> None:
    """Refuse a target that cannot be written, or that holds anything but an earlier output."""
    real = target.resolve()
    if target.exists() or real.exists():
        if not (real.is_file() or (real.is_dir() and is_ours(real))):
            raise ValueError(f"{target}: this exists and is not a regular file.")
        if real.is_file() and real.stat().st_size and not is_ours(real):
            raise ValueError(
                f"{target}: this exists and is not an earlier output of its kind, so it will not "
                "be overwritten. Choose another name, or delete it."
            )
    if any((folder / name).is_file() for folder in real.parents for name in ZARR_MARKERS):
        raise ValueError(f"{target}: this is inside a zarr store, where it could change the data.")
    folder = next(parent for parent in real.parents if parent.exists())
    if not folder.is_dir() or not os.access(real if real.exists() else folder, os.W_OK):
        raise ValueError(f"{target}: this cannot be written in {folder}.")


def write_all(writers: Mapping[Path, Callable[[Path], object]]) -> None:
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
