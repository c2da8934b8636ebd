"""Read multi-view data sets from files."""

from cdmafs.io._dataset import Dataset
from cdmafs.io._mat import load_mat

__all__ = ["Dataset", "load_mat"]
