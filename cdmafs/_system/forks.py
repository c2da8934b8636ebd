"""Tell whether this process is a fork, in which a thread pool of its parent's would hang."""

import multiprocessing
import os
from contextlib import suppress
from pathlib import Path

# Linux sets this among a process's flags from its fork until it runs another program.
_FORKED_WITHOUT_EXEC = 0x40


def is_forked() -> bool:
    """Tell whether this process is a fork, made before or after this package was imported."""
    return _WAS_FORKED or os.getpid() != _FIRST_PID


def _was_forked() -> bool:
    with suppress(OSError, IndexError, ValueError):
        # The flags are the seventh field after the name, which may hold any character.
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        if flags := int(fields[6]):  # some sandboxes report none
            return bool(flags & _FORKED_WITHOUT_EXEC)
    is_child = multiprocessing.parent_process() is not None
    return is_child and multiprocessing.get_start_method(allow_none=True) in (None, "fork")


_FIRST_PID, _WAS_FORKED = os.getpid(), _was_forked()
