"""Tell whether this process is a fork, in which a thread pool of its parent's would hang."""

import multiprocessing
import os
from contextlib import suppress
from pathlib import Path

# Linux sets this among a process's flags from its fork until it runs another program.
_FORKED_WITHOUT_EXEC = 0x40


def is_forked() -> bool:
    """Tell whether this process is a fork, made before or after this package was imported."""
    is_fork = _WAS_FORKED or os.getpid() != _FIRST_PID
    return is_fork and not _is_from_idle_server(os.getppid())


def _is_from_idle_server(parent: int) -> bool:
    """Tell whether the parent is a fork server of multiprocessing that has started no threads.

    It imports the main module, which may have run OpenMP. If not, its forks lose no pool.
    """
    with suppress(OSError, IndexError, ValueError):
        is_server = b"multiprocessing.forkserver" in Path(f"/proc/{parent}/cmdline").read_bytes()
        names = [path.read_bytes() for path in Path(f"/proc/{parent}/task").glob("*/comm")]
        # Importing pyarrow starts a thread of its allocator, which is safe to fork.
        is_idle = sum(not name.startswith(b"jemalloc") for name in names) == 1
        return is_server and is_idle and not _flags(parent) & _FORKED_WITHOUT_EXEC
    return False


def _flags(process: int | str) -> int:
    # They are the seventh field after the name, which may hold any character.
    return int(Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[6])


def _was_forked() -> bool:
    with suppress(OSError, IndexError, ValueError):
        if flags := _flags("self"):  # some sandboxes report none
            return bool(flags & _FORKED_WITHOUT_EXEC)
    is_child = multiprocessing.parent_process() is not None
    return is_child and multiprocessing.get_start_method(allow_none=True) in (None, "fork")


_FIRST_PID, _WAS_FORKED = os.getpid(), _was_forked()
