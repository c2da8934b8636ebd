"""Defences against damaged files, shared by the readers."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import scipy.sparse as sp

_MIB = 2**20
_ALWAYS_ALLOWED = 256 * _MIB
# Deflate packs at most about 1,000 to 1, so no honest file comes near this.
_MAX_EXPANSION = 2000
# Even an empty row or column costs memory, for its pointer, score, rank and name.
_BYTES_PER_LINE = 64
# The long side of a sparse matrix may be features that are mostly empty, which a fit sets aside.
_BYTES_PER_SPARSE_LINE = 8


class FileError(ValueError):
    """A fault in a file that is already explained in the user's terms."""


class AmbiguousLabelsError(FileError):
    """Several arrays could be the labels. A caller who needs none can read the file without."""


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong while `path` is parsed into one error that names it."""
    # A missing or forbidden file keeps its own OSError.
    if not path.is_dir():
        path.open("rb").close()
    try:
        yield
    except FileError as error:
        raise type(error)(f"{path}: {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        # Parsers report damage with nearly every type of exception.
        cause = str(error) or type(error).__name__
        raise ValueError(f"{path}: the file is damaged or is not {kind} ({cause}).") from error


class SizeLimit:
    """The memory that one file may ask for, checked before any of it is allocated."""

    def __init__(self, path: Path) -> None:
        files = path.rglob("*") if path.is_dir() else [path]
        self.limit = max(_ALWAYS_ALLOWED, _MAX_EXPANSION * sum(f.stat().st_size for f in files))
        self.claimed = 0

    def claim(self, what: str, n_bytes: int) -> None:
        """Count `n_bytes` against the limit."""
        self.claimed += n_bytes
        if self.claimed > self.limit:
            raise FileError(
                f"{what} is over the limit of {self.limit // _MIB:,} MiB for this file "
                f"({_MAX_EXPANSION:,} times its size, and at least {_ALWAYS_ALLOWED // _MIB} MiB)."
            )

    def claim_array(
        self, name: str, shape: Sequence[int], itemsize: int = 8, n_stored: int | None = None
    ) -> None:
        """Count an array with `n_stored` values; by default, as many as its shape holds."""
        shape = [abs(int(extent)) for extent in shape]
        size = " x ".join(f"{extent:,}" for extent in shape)
        is_dense_vector = n_stored is None and sum(extent != 1 for extent in shape) <= 1
        overhead = 0 if is_dense_vector else sum(shape) * _BYTES_PER_LINE
        if n_stored is None:
            n_stored = math.prod(shape)
        else:
            overhead -= max(shape, default=0) * (_BYTES_PER_LINE - _BYTES_PER_SPARSE_LINE)
            size += f" with {n_stored:,} entries" * bool(n_stored)
        self.claim(f"the declared size of {name}, {size},", n_stored * itemsize + overhead)

    def claim_group(self, group: Any) -> None:
        """Count every array that a group of an HDF5 file or zarr store declares."""
        for name in group:
            if hasattr(node := group.get(name), "dtype"):
                self.claim_array(name, getattr(node, "shape", None) or (), node.dtype.itemsize)
            elif node is not None:  # or it is a link to nothing
                self.claim_array(name, node.attrs.get("shape", ()), n_stored=0)
                self.claim_group(node)

    def claim_samples(self, count: int) -> None:
        """Count the samples, once it is known which side they are."""
        self.claim(f"the declared number of samples, {count:,},", count * _BYTES_PER_LINE)


def checked_csr(matrix: Any) -> Any:
    """Make a sparse matrix CSR, after checking the indices that SciPy's compiled code trusts."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return sp.csr_array(matrix) if sp.issparse(matrix) else matrix
