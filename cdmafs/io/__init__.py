"""Read multi-view data sets from files."""

from cdmafs.io._mat import Dataset, load_mat

__all__ = ["Dataset", "load_mat"]
