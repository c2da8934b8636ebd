"""Recognise a file that is not text, so that it is not mistaken for a badly encoded table."""

import re

from cdmafs.io._guards import FileError

_KIND_OF_START = {
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "NumPy",
    b"\x89PNG": "PNG",
    b"\xd0\xcf\x11\xe0": "an old Excel or other Office document",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\xfd7zXZ": "xz",
    b"%PDF-": "PDF",
    b"ARROW1\0": "Arrow",
    b"BZh91AY": "bzip2",
    b"MATLAB 5.0 MAT": "MATLAB",
    b"MATLAB 7.3 MAT": "MATLAB",
    b"PAR1\x15": "Parquet",
    b"PK\x03\x04": "a zip archive or a workbook",
    b"RDX2\n": "R data",
    b"RDX3\n": "R data",
    b"SQLite format 3\0": "SQLite",
    b"X\n\0\0\0": "R data",
}
# Tabs, line and page ends, and the end-of-file mark of DOS occur in text.
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1b]")


class BinaryFileError(FileError):
    """A file that should be text is not."""


def refuse_known_binary(content: bytes) -> None:
    """Name a binary format by its first bytes."""
    for start, kind in _KIND_OF_START.items():
        if content.startswith(start):
            raise BinaryFileError(f"this is a binary file ({kind}), not text.")


def refuse_control_characters(text: str) -> None:
    """Refuse what no text file holds."""
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise BinaryFileError(
            f"line {line} holds binary data, so this is a binary file of unknown format, not text."
        )
