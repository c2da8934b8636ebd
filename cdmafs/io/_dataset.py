"""What a reader returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Several views of the same samples, as read from a file.

    Attributes
    ----------
    views : list of {ndarray, csr_array} of shape (n_samples, n_features)
        The values in their stored dtype. A sample that a view lacks is a row of NaN, for which
        an integer view becomes floating point.
    labels : ndarray of shape (n_samples,) or None
        The class of each sample.
    view_names : list of str
        One distinct name per view.
    feature_names : list of {list of str, None}
        One entry per view: the names of its columns, if the file has them.

    Examples
    --------
    >>> import numpy as np
    >>> from cdmafs.io import Dataset
    >>> Dataset([np.zeros((4, 2))], None, ["image"], [["red", "green"]])
    Dataset(image: 4 x 2; no labels)
    """

    views: list[Any]
    labels: np.ndarray | None
    view_names: list[str]
    feature_names: list[list[str] | None]

    def __repr__(self) -> str:
        shapes = describe(dict(zip(self.view_names, self.views, strict=True)))
        classes = "no labels" if self.labels is None else f"{len(np.unique(self.labels))} classes"
        return f"Dataset({shapes}; {classes})"


def describe(arrays: dict[str, Any], limit: int = 12) -> str:
    """List names and shapes on one line."""
    items = [f"{name}: {' x '.join(map(str, array.shape))}" for name, array in arrays.items()]
    return ", ".join(items[:limit] + ["..."] * (len(items) > limit))
