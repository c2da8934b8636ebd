"""How the package issues warnings, and what it says when an optional dependency is missing."""

import importlib
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

_NO_CALLERS = "cdmafs", "contextlib"
_is_muted = ContextVar("is_muted", default=False)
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


@contextmanager
def muted() -> Iterator[None]:
    """Drop this package's warnings, in this thread alone. Python's filters belong to all."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's line, however deep in the package it arose."""
    if _is_muted.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NO_CALLERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class NoStructureWarning(UserWarning):
    """No view has structure beyond chance, or there are too few samples to tell.

    The fit still returns its best guess, which may be no better than a random choice.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from cdmafs import CDMAFS, NoStructureWarning
    >>> noise = np.random.default_rng(0).normal(size=(100, 40))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = CDMAFS(5).fit(noise)
    >>> caught[0].category is NoStructureWarning
    True
    """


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
