"""The paper's experiment: its data sets, its selectors and its measure."""

from dataclasses import asdict, dataclass
from typing import Any

import joblib
import numpy as np
from sklearn.preprocessing import StandardScaler, normalize

from benchmarks.support.cache import Cache
from benchmarks.support.datasets import load
from cdmafs import CDMAFS, baselines
from cdmafs._core.types import Matrix
from cdmafs.evaluation import clustering_scores

# Each of the paper's sets, as the file and the views that come nearest to it.
SOURCES = {
    "BBC Sport": ("bbcsport_counts", [0, 1]),
    "Reuters": ("reuters1200", [0, 2]),
    "BlogCatalog": ("blogcatalog_network", [0, 1]),
    "CNN": ("cnn", [0, 1]),
}
BUDGETS = (100, 200, 300, 400)

# The columns of each view.
Selection = list[list[int]]


@dataclass(frozen=True)
class Experiment:
    """One data set with rows at unit length, and the store of what has been measured on it."""

    name: str
    views: list[Matrix]
    labels: np.ndarray
    cache: Cache

    @property
    def n_classes(self) -> int:
        """The one fact about the labels that the paper hands to the baselines."""
        return len(np.unique(self.labels))

    def select(self, method: str, budget: int, **settings: Any) -> Selection:
        """Return the columns that a method keeps in each view."""
        if method == "All features":
            return [list(range(view.shape[1])) for view in self.views]
        # Only CDMA-FS ranks differently for each budget; one fit serves the others for all.
        if method == "CDMA-FS":
            settings["n_features_to_select"] = budget
        key = ",".join([self.name, method, *(f"{k}={v}" for k, v in sorted(settings.items()))])
        orders = self.cache.get(key, lambda: self._best_first(method, settings))
        return [sorted(order[:budget]) for order in orders]

    def reduce(self, selection: Selection) -> list[Matrix]:
        """Return the views with the selected columns only."""
        return [view[:, columns] for view, columns in zip(self.views, selection, strict=True)]

    def score(self, selection: Selection) -> dict[str, float]:
        """Return the clustering scores of a selection."""
        # Many settings select alike, and a key made from the selection lets them share a result.
        return self.cache.get(
            f"{self.name},scores,{joblib.hash(selection)}",
            lambda: asdict(clustering_scores(self.reduce(selection), self.labels, rescale=False)),
        )

    def _best_first(self, method: str, settings: dict[str, Any]) -> Selection:
        if method == "Random":
            rng = np.random.default_rng(**settings)
            ranks = [rng.permutation(view.shape[1]) for view in self.views]
        elif method == "Variance":
            ranks = [-StandardScaler(with_mean=False).fit(view).var_ for view in self.views]
        elif method == "CDMA-FS":
            ranks = CDMAFS.paper(n_threads=1, **settings).fit(self.views).ranking_
        elif method == "LS":
            ranks = baselines.LaplacianScore().fit(self.views).ranking_
        else:
            selector = getattr(baselines, method)(n_clusters=self.n_classes, **settings)
            ranks = selector.fit(self.views).ranking_
        return [np.argsort(rank, kind="stable")[: max(BUDGETS)].tolist() for rank in ranks]


def prepare(name: str, cache: Cache, n_samples: int | None = None) -> Experiment:
    """Load one of the paper's sets, or a seeded sample of its rows."""
    stem, kept = SOURCES[name]
    views, labels = load(stem)
    rng, rows = np.random.default_rng(0), np.arange(len(labels))
    if name == "BlogCatalog":  # the paper's has 1,000 samples in 5 classes
        classes = rng.choice(np.unique(labels), 5, replace=False)
        rows, n_samples = rows[np.isin(labels, classes)], n_samples or 1000
    if n_samples:
        rows = np.sort(rng.choice(rows, n_samples, replace=False))
    return Experiment(name, [normalize(views[view][rows]) for view in kept], labels[rows], cache)


def format_figures(figures: Any) -> str:
    """Write one or more scores to three places, as in ".602/.400"."""
    return "/".join(f"{figure:.3f}".lstrip("0") for figure in np.atleast_1d(figures))
