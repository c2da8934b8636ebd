"""What all readers share: their view, errors and limit on memory, and the reading of arrays."""

import gzip
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdmafs._input.matrices import LabelledMatrix

_MIB = 2**20
_ALWAYS_ALLOWED = 256 * _MIB
# Deflate packs at most about 1,000 to 1, so no honest file comes near this.
_MAX_EXPANSION = 2000
# A fit needs memory even for a sample or a feature that has no stored value.
_BYTES_PER_SAMPLE, _BYTES_PER_FEATURE = 2000, 8


@dataclass(frozen=True, eq=False)
class StoredView(LabelledMatrix):
    """A labelled matrix, and how its file was read."""

    features_in_rows: bool = False  # in the file
    format: str = ""
    omitted: tuple[str, ...] = ()
    is_numbered: bool = False  # whether its rows have pandas' default index

    def feature_name(self, column: int) -> str:
        """Return the name of a column, or its index if it has none."""
        return (self.feature_names and self.feature_names[column]) or str(column)


class FileError(ValueError):
    """A fault in a file that is already explained in the user's terms."""


@contextmanager
def reading(place: Path | str, kind: str) -> Iterator[None]:
    """Turn whatever goes wrong while a file is parsed into one error that names it."""
    try:
        yield
    except FileError as error:
        raise type(error)(f"{place}: {error}") from None
    except (FileNotFoundError, ImportError, PermissionError):
        raise
    except Exception as error:  # parsers report damage with nearly every type of exception
        cause = str(error).strip() or type(error).__name__
        raise ValueError(f"{place}: the file is damaged or is not {kind} ({cause}).") from error


class SizeLimit:
    """The memory that one file may ask for, checked before any of it is allocated."""

    def __init__(self, path: Path) -> None:
        files = path.rglob("*") if path.is_dir() else [path]
        self.limit = max(_ALWAYS_ALLOWED, _MAX_EXPANSION * sum(f.stat().st_size for f in files))
        self.claimed = 0

    def claim(
        self, name: str, shape: Sequence[int], itemsize: int = 8, n_stored: int | None = None
    ) -> None:
        """Count an array with `n_stored` values; by default, as many as its shape holds."""
        shape = [abs(int(extent)) for extent in shape]
        self.claimed += itemsize * (math.prod(shape) if n_stored is None else n_stored)
        # Whichever side the samples are, there are at least as many as on the shorter one.
        fit = min(shape) * _BYTES_PER_SAMPLE + max(shape) * _BYTES_PER_FEATURE if shape[1:] else 0
        self._check(f"size of {name}, {' x '.join(f'{n:,}' for n in shape)},", self.claimed + fit)

    def claim_group(self, group: Any) -> None:
        """Count every array that a group of an HDF5 file or zarr store declares."""
        for name in group:
            if hasattr(node := group.get(name), "dtype"):
                self.claim(name, getattr(node, "shape", None) or (), node.dtype.itemsize)
            elif node is not None:  # or it is a link to nothing
                self.claim(name, node.attrs.get("shape", ()), n_stored=0)
                self.claim_group(node)

    def check_samples(self, count: int) -> None:
        """Refuse too many samples, once it is known which side they are."""
        self._check(f"number of samples, {count:,},", count * _BYTES_PER_SAMPLE)

    def _check(self, what: str, n_bytes: int) -> None:
        if n_bytes > self.limit:
            raise FileError(f"the declared {what} is over the limit of {self.limit // _MIB:,} MiB.")


def read_bytes(path: Path, size: int = -1) -> bytes:
    """Return a file's content or its start, unpacked if it is gzipped."""
    with path.open("rb") as file:
        is_packed = file.peek(2).startswith(b"\x1f\x8b")
        return gzip.GzipFile(fileobj=file).read(size) if is_packed else file.read(size)


def checked_csr(matrix: Any) -> Any:
    """Make a sparse matrix CSR, after checking the indices that SciPy's compiled code trusts."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return sp.csr_array(matrix) if sp.issparse(matrix) else matrix


def is_whole(numbers: np.ndarray) -> bool:
    """Tell whether all numbers can be held as integers."""
    return bool(((np.abs(numbers) < 2.0**62) & (numbers == np.round(numbers + 0))).all())


def choose_views(found: Mapping[str, Any], names: Sequence[str] | None, kind: str) -> dict:
    """Return the named parts of a file, or all of them."""
    if unknown := [name for name in names or () if name not in found]:
        raise FileError(f"no {kind} is called {unknown[0]!r}, only {list(found)}.")
    return {name: found[name] for name in names or found}


def describe(arrays: Mapping[str, Any], limit: int = 12) -> str:
    """List names and shapes on one line."""
    items = [f"{name}: {' x '.join(map(str, array.shape))}" for name, array in arrays.items()]
    return ", ".join(items[:limit] + ["..."] * (len(items) > limit))


def read_numpy(path: Path, names: Sequence[str] | None = None) -> Any:
    """Read a matrix from `numpy.save` or `scipy.sparse.save_npz`, or by name from `numpy.savez`."""
    with reading(path, "a NumPy file"), path.open("rb") as file:
        if path.suffix.lower() == ".npy":
            matrix = np.lib.format.read_array(file)
        elif {"format", "shape", "data"} <= (arrays := dict(np.lib.npyio.NpzFile(file))).keys():
            matrix = sp.load_npz(path)
        else:
            chosen = [key for key in arrays if (key in names if names else arrays[key].ndim == 2)]
            if len(chosen) != 1:
                found = describe(arrays) or "no arrays"
                raise FileError(f"one matrix is needed, and it has {found}. Name one with --views.")
            matrix = arrays[chosen[0]]
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            found = f"{matrix.dtype} of shape {matrix.shape}"
            raise FileError(f"a matrix of real numbers is needed, not {found}.")
        SizeLimit(path).claim("the matrix", matrix.shape, n_stored=0)
        return checked_csr(matrix)
