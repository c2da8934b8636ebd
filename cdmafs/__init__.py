"""Unsupervised feature selection for multi-view data, by cross-diffused matrix alignment."""

import importlib
from typing import TYPE_CHECKING, Any

from cdmafs import _kernels  # noqa: F401 (an uncompiled clone fails here, with advice)

if TYPE_CHECKING:
    from cdmafs._assay import Assay as Assay
    from cdmafs._core.exceptions import NoStructureWarning as NoStructureWarning
    from cdmafs._join import join_views as join_views
    from cdmafs._report import report as report
    from cdmafs._selector import CDMAFS as CDMAFS
    from cdmafs._stages import Alignment as Alignment
    from cdmafs._stages import cross_diffuse as cross_diffuse
    from cdmafs._stages import rbf_kernel as rbf_kernel
    from cdmafs._stages import transition_matrix as transition_matrix
    from cdmafs._system.pools import runtime_info as runtime_info

__version__ = "0.1.0"
# Each name is imported on first use, so that `cdmafs --help` does not wait for scikit-learn.
_MODULE_OF = {
    "CDMAFS": "_selector",
    "Alignment": "_stages",
    "Assay": "_assay",
    "NoStructureWarning": "_core.exceptions",
    "cross_diffuse": "_stages",
    "join_views": "_join",
    "rbf_kernel": "_stages",
    "report": "_report",
    "runtime_info": "_system.pools",
    "transition_matrix": "_stages",
}
__all__ = list(_MODULE_OF)
_SUBMODULES = ("baselines", "datasets", "evaluation", "io", "plot", "scverse")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _MODULE_OF:
        return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBMODULES})
