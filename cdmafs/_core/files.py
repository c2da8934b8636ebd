"""Write files without harming one that is already there."""

import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path


def check_writable(target: Path, *, may_be_folder: bool = False) -> None:
    """Refuse a target that is no regular file, or that cannot be written."""
    real = target.resolve()
    if not may_be_folder and any(path.exists() and not path.is_file() for path in (target, real)):
        raise ValueError(f"{target}: this exists and is not a regular file.")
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
