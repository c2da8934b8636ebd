"""Unsupervised feature selection for multi-view data, by cross-diffused matrix alignment."""

import lazy_loader

from cdmafs import _kernels  # noqa: F401 (an uncompiled clone fails here, with advice)

__version__ = "0.1.0"
# The stub's names are imported on first use, so `cdmafs --help` does not wait for scikit-learn.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_SUBMODULES = "baselines", "datasets", "evaluation", "io", "plot", "scverse"
__all__ = [name for name in _names if name not in _SUBMODULES]
