"""The real data sets, read from the folder that CDMAFS_DATA names."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from cdmafs._core.types import Matrix
from cdmafs.io import load_mat


def data_folder() -> Path:
    """Return the folder that holds the real data sets, or stop."""
    if not os.environ.get("CDMAFS_DATA"):
        raise SystemExit("Set CDMAFS_DATA to the folder that holds the real data sets.")
    return Path(os.environ["CDMAFS_DATA"])


def load(
    name: str, collection: str = "benchmarks", labels: str | None = None
) -> tuple[list[Matrix], np.ndarray]:
    """Return the views and labels of ``<collection>/<name>.mat``, or of "breast_tcga"."""
    if name == "breast_tcga":
        return _load_breast_tcga(data_folder() / "tables" / name)
    dataset = load_mat(data_folder() / collection / f"{name}.mat", labels=labels)
    if dataset.labels is None:
        raise SystemExit(f"{name}.mat holds no labels to score against.")
    return dataset.views, dataset.labels


def _load_breast_tcga(folder: Path) -> tuple[list[Matrix], np.ndarray]:
    subtypes, *views = (
        pd.read_csv(folder / f"{stem}.csv", index_col="sample")
        for stem in ("subtype", "mrna", "mirna", "protein")
    )
    return [view.loc[subtypes.index].to_numpy() for view in views], subtypes["subtype"].to_numpy()
