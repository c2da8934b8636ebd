"""Take views from AnnData and MuData objects, and from .h5mu files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdmafs._core.extras import import_extra
from cdmafs.io._guards import FileError, SizeLimit, checked_csr, reading
from cdmafs.io._view import StoredView


def view_of(adata: Any, name: str, layer: str | None = None) -> StoredView:
    """Return the matrix of an AnnData object, in memory, with its names."""
    if layer is not None and layer not in adata.layers:
        raise ValueError(f"View {name!r} has no layer {layer!r}, only {list(adata.layers)}.")
    values = adata.X if layer is None else adata.layers[layer]
    if values is None or 0 in values.shape:
        raise ValueError(f"View {name!r} has no values in X.")
    if hasattr(values, "to_memory"):
        values = values.to_memory()
    values = checked_csr(values) if sp.issparse(values) else np.asarray(values)
    return StoredView(values, adata.var_names.tolist(), adata.obs_names.tolist())


def read_h5mu(path: Path) -> Any:
    """Read a MuData object whose modalities describe the same samples."""
    mudata = import_extra("mudata", "Reading an .h5mu file")
    h5py = import_extra("h5py", "Reading an .h5mu file")
    with reading(path, "a MuData file"):
        limit = SizeLimit(path)

        def claim(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset):
                limit.claim_array(name, node.shape or (), node.dtype.itemsize)
            elif "shape" in node.attrs:
                limit.claim_array(name, node.attrs["shape"], n_stored=0)

        with h5py.File(path, "r") as file:
            file.visititems(claim)
            if not file.get("mod"):
                raise FileError("the file has no modalities.")
        with without_deprecations():
            data = mudata.read_h5mu(path)
        if data.axis != 0:
            raise FileError(f"the modalities are not views of the same samples (axis={data.axis}).")
    return data


@contextmanager
def without_deprecations() -> Iterator[None]:
    """Silence what mudata announces about its own future, which our caller cannot act on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        yield
