"""Read multi-view data sets from files."""

from ._dataset import Dataset
from ._mat import load_mat

__all__ = ["Dataset", "load_mat"]
