"""Read AnnData and MuData objects from .h5ad and .h5mu files and zarr stores."""

from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from cdmafs._core.extras import import_extra
from cdmafs._core.files import ZARR_MARKERS
from cdmafs._input.reduced import mudata_of
from cdmafs._input.stored import as_dask
from cdmafs.io._guards import FileError, SizeLimit, checked_csr, reading
from cdmafs.io._view import StoredView

# A file whose matrices have more bytes than this leaves them on disk.
_MOST_LOADED_BYTES = 2**30
ANNOTATIONS = ("obsm", "obsp", "varm", "varp", "uns")


def matrix_of(adata: Any, name: str, layer: str | None = None) -> Any:
    """Return X or a layer, which may be lazy."""
    names = [key for key in adata.layers if key is not None]  # from anndata 0.13, None is X
    if layer is not None and layer not in names:
        raise ValueError(f"View {name!r} has no layer {layer!r}, only {names}.")
    values = adata.X if layer is None else adata.layers[layer]
    if values is None or 0 in values.shape:
        layers = f" Its layers are {names}." if names else ""
        raise ValueError(f"View {name!r} has no values in X.{layers}")
    return values


def view_of(adata: Any, name: str, layer: str | None = None) -> StoredView:
    """Return the matrix of an AnnData object with its names."""
    values = checked_csr(matrix_of(adata, name, layer))
    return StoredView(values, list(adata.var_names), list(adata.obs_names))


def hdf5_kind(path: Path) -> str:
    """Return the suffix that suits an HDF5 file's content."""
    h5py = import_extra("h5py", "Reading an .h5 file")
    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        return ".h5mu" if "mod" in file else ".h5ad" if "obs" in file and "var" in file else ".h5"


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a zarr store."""
    return any((path / name).is_file() for name in ZARR_MARKERS)


def read_stored(path: Path, *, needs_modalities: bool = False) -> Any:
    """Return the AnnData or MuData object in a file or store, or a zarr store's one array."""
    anndata = import_extra("anndata", "Reading AnnData or MuData")
    is_store = path.is_dir()
    module = import_extra("zarr" if is_store else "h5py", f"Reading {path.name}")
    kind = "a MuData file" if needs_modalities else "AnnData or MuData"
    with reading(path, kind):
        root = module.open(path, mode="r") if is_store else module.File(path, "r")
        limit = SizeLimit(path)
        if hasattr(root, "shape"):
            limit.claim_array("the array", root.shape, root.dtype.itemsize)
            return root
        limit.claim_group(root)
        has_modalities = "mod" in root and len(root["mod"]) > 0
        if not has_modalities and (needs_modalities or "var" not in root):
            raise FileError(f"the file has no {'modalities' if needs_modalities else 'features'}.")
        if has_modalities and (axis := root.attrs.get("axis", 0)) == 1:
            raise FileError(f"the modalities are not views of the same samples (axis={axis}).")
        if nested := [name for name in root.get("mod", ()) if "mod" in root["mod"][name]]:
            raise FileError(f"modality {nested[0]!r} is itself MuData. Save its parts apart.")
        # Before version 0.7, anndata stored its tables in a way that only it reads.
        is_large = limit.claimed > _MOST_LOADED_BYTES and "encoding-type" in root["obs"].attrs
        if is_large and find_spec("dask"):
            return _open_lazily(root, has_modalities=has_modalities)
        if not is_store:
            root.close()
        if has_modalities:
            mudata = import_extra("mudata", "Reading MuData")
            return mudata.read_zarr(path) if is_store else mudata.read_h5mu(path)
        return anndata.read_zarr(path) if is_store else anndata.read_h5ad(path)


def _open_lazily(group: Any, *, has_modalities: bool = False) -> Any:
    """Read the annotations, and leave X and the layers where they are."""
    io = import_extra("anndata.io", "Reading a large file")
    rest = {name: io.read_elem(group[name]) for name in ANNOTATIONS if name in group}
    if has_modalities:
        names = group["mod"].attrs.get("mod-order", list(group["mod"]))
        parts = {name: _open_lazily(group["mod"][name]) for name in names}
        for name in ("obs", "var", "varmap"):
            rest[name] = io.read_elem(group[name]) if name in group else {}
        columns = {name: np.arange(part.n_vars) for name, part in parts.items()}
        whole = SimpleNamespace(mod=parts, axis=group.attrs.get("axis", 0), **rest)
        return mudata_of(parts, whole, columns)

    def lazy(node: Any) -> Any:
        return as_dask(node if hasattr(node, "dtype") else io.sparse_dataset(node))

    layers, raw = group.get("layers", {}), group.get("raw")
    if hasattr(raw, "keys"):
        rest["raw"] = {name: (lazy if name == "X" else io.read_elem)(raw[name]) for name in raw}
    return import_extra("anndata", "Reading a large file").AnnData(
        lazy(group["X"]) if "X" in group else None,
        io.read_elem(group["obs"]),
        io.read_elem(group["var"]),
        layers={name: lazy(layers[name]) for name in layers},
        **rest,
    )
