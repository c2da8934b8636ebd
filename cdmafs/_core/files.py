"""Write files without harming one that is already there."""

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

_RECORD = ".cdmafs-checksums"
# Tells whether an existing file or folder is an earlier output, and so may be replaced.
IsOurs = Callable[[Path], bool]
Writer = Callable[[Path], object]


def starts_with(pattern: bytes) -> IsOurs:
    """Return a test that knows an earlier output by a regular expression for its first bytes."""

    def is_ours(path: Path) -> bool:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return re.match(pattern, file.read(1024), re.DOTALL) is not None

    return is_ours


class Copies:
    """Reduced copies in a folder. They look like any data, so a file there has their checksums."""

    def __init__(self, folder: Path | None, names: Sequence[str]) -> None:
        self.paths = [folder / name for name in (*names, _RECORD)] if folder else []
        record = self.paths[-1] if folder else None
        self.checksums = set(record.read_text().split() if record and record.is_file() else ())

    def targets(self) -> list[tuple[Path, IsOurs]]:
        """Return each path, with the test for an earlier output."""
        copies = [(path, lambda old: _checksum(old) in self.checksums) for path in self.paths[:-1]]
        return [*copies, *((record, starts_with(rb"[0-9a-f]{64}")) for record in self.paths[-1:])]

    def writers(self, writers: Sequence[Writer]) -> dict[Path, Writer]:
        """Return a writer for each path, given those of the copies."""

        def write_copy(write: Writer, draft: Path) -> None:
            write(draft)
            self.checksums.add(_checksum(draft))

        def write_record(draft: Path) -> None:
            draft.write_text("\n".join(sorted(self.checksums)))

        every: list[Writer] = [*(partial(write_copy, write) for write in writers), write_record]
        return dict(zip(self.paths, every, strict=False))


def _checksum(path: Path) -> str:
    """Return the SHA-256 of a file, or of all the files in a folder."""
    total = hashlib.sha256()
    for part in filter(Path.is_file, sorted(path.rglob("*")) if path.is_dir() else [path]):
        with part.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def check_targets(
    targets: Sequence[tuple[Path | None, IsOurs]], inputs: Sequence[Path | None]
) -> None:
    """Refuse outputs that would harm an input, each other or another file. None is passed over."""
    outputs = [(target, target.resolve(), is_ours) for target, is_ours in targets if target]
    for target, real, is_ours in outputs:
        for given in filter(None, inputs):
            holds_it = given.resolve().is_relative_to(real) and real.is_dir() and is_ours(real)
            if holds_it or (real.exists() and real.samefile(given)):
                raise ValueError(f"{target}: this is an input, and will not be overwritten.")
            # A matrix that is added to a 10x folder could be read in place of the folder's own.
            if target.name == _RECORD and real.is_relative_to(given.resolve()):
                raise ValueError(
                    f"{target.parent}: reduced copies must lie outside the input {given}."
                )
        if sum(other.is_relative_to(real) for _, other, _ in outputs) > 1:
            raise ValueError(f"{target}: two outputs need this name.")
        check_writable(target, is_ours)


def check_writable(target: Path, is_ours: IsOurs) -> None:
    """Refuse a target that cannot be written, or that holds anything but an earlier output."""
    real = target.resolve()
    if target.exists() or real.exists():
        if not (real.is_file() or real.is_dir()):
            raise ValueError(f"{target}: this exists and is not a regular file.")
        if (real.is_dir() or real.stat().st_size) and not is_ours(real):
            raise ValueError(
                f"{target}: this exists and is not an earlier output of its kind, so it will not "
                "be overwritten. Choose another name, or delete it."
            )
    if any(map(is_zarr, real.parents)):
        raise ValueError(f"{target}: this is inside a zarr store, where it could change the data.")
    folder = next(parent for parent in real.parents if parent.exists())
    if not folder.is_dir() or not os.access(real if real.exists() else folder, os.W_OK):
        raise ValueError(f"{target}: this cannot be written in {folder}.")


def write_all(writers: Mapping[Path, Writer]) -> None:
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
            if real.is_dir():  # move the old folder aside, to be deleted with the draft folder
                real.replace(draft.with_name(f"{draft.name}.old"))
            draft.replace(real)
