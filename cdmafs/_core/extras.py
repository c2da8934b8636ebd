"""Optional dependencies, imported on use."""

import importlib
from types import ModuleType

# Any other package's extra has its name.
_EXTRA_OF_PACKAGE = {
    "anndata": "mudata",
    "distributed": "dask",
    "h5py": "hdf5",
    "jinja2": "report",
    "matplotlib": "plot",
    "openpyxl": "excel",
    "pooch": "datasets",
    "pyarrow": "parquet",
    "rdata": "datasets",
}


def import_extra(module: str, purpose: str, extra: str | None = None) -> ModuleType:
    """Import an optional module, or say which extra `purpose` needs."""
    package = module.partition(".")[0]
    extra = extra or _EXTRA_OF_PACKAGE.get(package, package)
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}, which could not be imported. "
            f"Install it with the '{extra}' extra: pip install 'cdmafs[{extra}]'."
        ) from error
