"""Unsupervised feature selection for multi-view data, by cross-diffused matrix alignment."""

from cdmafs._core.exceptions import NoStructureWarning
from cdmafs._join import join_views
from cdmafs._report import report
from cdmafs._selector import CDMAFS
from cdmafs._stages import Alignment, cross_diffuse, rbf_kernel, transition_matrix
from cdmafs._system.pools import runtime_info

__version__ = "0.1.0"
__all__ = [
    "CDMAFS",
    "Alignment",
    "NoStructureWarning",
    "cross_diffuse",
    "join_views",
    "rbf_kernel",
    "report",
    "runtime_info",
    "transition_matrix",
]
