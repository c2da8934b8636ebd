"""Optional dependencies, imported on use."""

import importlib
from types import ModuleType

_EXTRA_OF_PACKAGE = {
    "anndata": "mudata",
    "distributed": "dask",
    "faiss": "approximate",
    "h5py": "hdf5",
    "matplotlib": "plot",
    "mudata": "mudata",
    "pandas": "pandas",
}


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import an optional module, or say which extra `purpose` needs."""
    package = module.partition(".")[0]
    extra = _EXTRA_OF_PACKAGE[package]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}, which could not be imported. "
            f"Install it with the '{extra}' extra: pip install 'cdmafs[{extra}]'."
        ) from error
