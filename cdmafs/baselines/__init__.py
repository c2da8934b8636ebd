"""The five selectors that the CDMA-FS paper compares itself with.

They take the input of `cdmafs.CDMAFS`, and report and apply their selection as it does.
"""

from cdmafs.baselines._laplacian_score import LaplacianScore
from cdmafs.baselines._mvfs import MVFS
from cdmafs.baselines._mvufs import MVUFS
from cdmafs.baselines._rsfs import RSFS
from cdmafs.baselines._udfs import UDFS

__all__ = ["MVFS", "MVUFS", "RSFS", "UDFS", "LaplacianScore"]
