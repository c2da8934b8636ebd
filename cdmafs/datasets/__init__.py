"""Data to try cdmafs on: simulated cells, and two small public studies."""

from cdmafs.datasets._public import fetch_bone_marrow, fetch_tumours
from cdmafs.datasets._simulated import make_cells

__all__ = ["fetch_bone_marrow", "fetch_tumours", "make_cells"]
