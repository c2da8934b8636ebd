"""Read AnnData and MuData objects from .h5ad and .h5mu files and zarr stores."""

import re
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from cdmafs._core.exceptions import import_extra
from cdmafs._input.reduced import mudata_of
from cdmafs._input.stored import as_dask
from cdmafs.io._reading import FileError, SizeLimit, reading

# A file whose matrices have more bytes than this leaves them on disk.
_MOST_LOADED_BYTES = 2**30
_ANNOTATIONS = ("obs", "var", "varmap", "obsm", "obsp", "varm", "varp", "uns")


def hdf5_kind(path: Path) -> str:
    """Return the suffix that suits an HDF5 file's content."""
    h5py = import_extra("h5py", "Reading an .h5 file")
    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        return ".h5mu" if "mod" in file else ".h5ad" if "obs" in file and "var" in file else ".h5"


def read_stored(path: Path) -> Any:
    """Return the AnnData or MuData object in a file or store, or a zarr store's one array."""
    is_store = path.is_dir()
    module = import_extra("zarr" if is_store else "h5py", f"Reading {path.name}")
    with reading(path, "AnnData or MuData"):
        root = module.open(path, mode="r") if is_store else module.File(path, "r")
        limit = SizeLimit(path)
        if hasattr(root, "shape"):
            limit.claim("the array", root.shape, root.dtype.itemsize)
            return root
        limit.claim_group(root)
        has_modalities = "mod" in root and len(root["mod"]) > 0
        if not has_modalities and "X" not in root and "layers" not in root:
            raise FileError("the file has no values, and no modalities.")
        if has_modalities and (axis := root.attrs.get("axis", 0)) == 1:
            raise FileError(f"the modalities are not views of the same samples (axis={axis}).")
        if nested := [name for name in root.get("mod", ()) if "mod" in root["mod"][name]]:
            raise FileError(f"modality {nested[0]!r} is itself MuData. Save its parts apart.")
        # Before version 0.7, anndata stored its tables in a way that only it reads.
        is_large = limit.claimed > _MOST_LOADED_BYTES and "encoding-type" in root["obs"].attrs
        if is_large and find_spec("dask"):
            return _open_lazily(root)
        if not is_store:
            root.close()
        name, suffix = ("mudata", "h5mu") if has_modalities else ("anndata", "h5ad")
        library = import_extra(name, "Reading AnnData or MuData")
        return getattr(library, "read_zarr" if is_store else f"read_{suffix}")(path)


def _open_lazily(root: Any) -> Any:
    """Read the annotations, and leave X and the layers where they are."""
    io = import_extra("anndata.io", "Reading a large file")
    if "mod" in root:
        names = root["mod"].attrs.get("mod-order", list(root["mod"]))
        parts = {name: _open_lazily(root["mod"][name]) for name in names}
        rest: Any = {key: io.read_elem(root[key]) if key in root else {} for key in _ANNOTATIONS}
        whole = SimpleNamespace(mod=parts, axis=root.attrs.get("axis", 0), **rest)
        return mudata_of(parts, whole, {name: np.arange(one.n_vars) for name, one in parts.items()})

    def read(read_whole: Any, elem_name: str, elem: Any, *, iospec: Any) -> Any:
        if re.fullmatch(r"/*(mod/[^/]+/+)?(X|raw/X|layers/[^/]+)", elem_name):
            return as_dask(elem if hasattr(elem, "dtype") else io.sparse_dataset(elem))
        return read_whole(elem)

    return import_extra("anndata.experimental", "Reading a large file").read_dispatched(root, read)


def write_stored(data: Any, parts: dict[str, Any], columns: list[Any], target: Path) -> None:
    """Write these columns of some modalities of `data`, or of an AnnData object called ""."""
    settings = import_extra("anndata", "Writing AnnData").settings
    with settings.override(allow_write_nullable_strings=True):
        places = dict(zip(parts, columns, strict=True))
        kept = {name: part[:, places[name]].to_memory(copy=True) for name, part in parts.items()}
        reduced = kept[""] if "" in kept else mudata_of(kept, data, places)
        getattr(reduced, f"write_{target.suffix[1:]}")(target)
