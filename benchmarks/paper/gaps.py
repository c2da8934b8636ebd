"""Probe why some of the paper's figures are not met, by changing one step at a time."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial

import joblib
import numpy as np
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize
from tqdm import tqdm

from benchmarks.paper.experiment import SOURCES, Experiment, format_figures, prepare
from benchmarks.support.cache import Cache
from benchmarks.support.datasets import load
from benchmarks.support.report import print_table
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._prepare.scaling import scale
from cdmafs.evaluation import coregularized_embeddings, kmeans_scores

BUDGET = 300
METHODS = ("All features", "Variance", "CDMA-FS")

# Other readings of the input, from the file's two views. The selection is made anew for each.
INPUTS: dict[str, dict[str, Callable[..., list[Matrix]]]] = {
    "BBC Sport": {
        "tf-idf": lambda *views: [TfidfTransformer().fit_transform(view) for view in views],
        "log counts": lambda *views: [normalize(view.log1p()) for view in views],
        "0/1 counts": lambda *views: [normalize(view.sign()) for view in views],
    },
    "CNN": {
        "image as z-scores": lambda text, image: [normalize(text), scale(image, "standard", float)],
        "image unscaled": lambda text, image: [normalize(text), image],
        "no image": lambda text, image: [normalize(text)],
    },
}


def embed(
    views: list[Matrix],
    n_clusters: int,
    *,
    rescale: bool = False,
    clustered: slice = slice(0, 1),
    unit_rows: bool = True,
    coupling: float = 0.1,
) -> Floats:
    """Return the points that k-means runs on. The defaults are those of `clustering_scores`."""
    views = [normalize(view) for view in views] if rescale else views
    points = np.hstack(coregularized_embeddings(views, n_clusters, coupling=coupling)[clustered])
    return normalize(points) if unit_rows else points


# Other readings of the evaluation. The selection stays as it is.
EVALUATIONS = {
    "rows rescaled after selection": partial(embed, rescale=True),
    "second view's embedding": partial(embed, clustered=slice(1, 2)),
    "both embeddings joined": partial(embed, clustered=slice(0, 2)),
    "embedding's rows unscaled": partial(embed, unit_rows=False),
    "no co-regularisation": partial(embed, coupling=0.0),
    "co-regularisation 0.01": partial(embed, coupling=0.01),
    "rescaled, no co-regularisation": partial(embed, rescale=True, coupling=0.0),
}


def score_otherwise(
    experiment: Experiment, reading: str, selection: list[Indices]
) -> dict[str, float]:
    """Score a selection under one of the `EVALUATIONS`."""

    def compute() -> dict[str, float]:
        points = EVALUATIONS[reading](experiment.reduce(selection), experiment.n_classes)
        return asdict(kmeans_scores(points, experiment.labels))

    return experiment.cache.get(f"{experiment.name},{reading},{joblib.hash(selection)}", compute)


def probe(name: str, cache: Cache) -> Iterator[tuple[str, list[dict[str, float]]]]:
    """Yield each reading's name and the scores of the `METHODS` under it."""
    experiment = prepare(name, cache)
    selections = [experiment.select(method, BUDGET) for method in METHODS]
    yield "as in the tables", [experiment.score(selection) for selection in selections]
    for reading in EVALUATIONS:
        yield reading, [score_otherwise(experiment, reading, chosen) for chosen in selections]
    stored_views, _ = load(SOURCES[name][0])
    for reading, transform in INPUTS[name].items():
        other = replace(experiment, name=f"{name},{reading}", views=transform(*stored_views))
        yield reading, [other.score(other.select(method, BUDGET)) for method in METHODS]


def main() -> None:
    """Print one table of accuracy and NMI per data set, resuming from the saved results."""
    for name in INPUTS:
        total = 1 + len(EVALUATIONS) + len(INPUTS[name])
        rows = [
            [reading, *(format_figures([result["accuracy"], result["nmi"]]) for result in scores)]
            for reading, scores in tqdm(probe(name, Cache("paper")), name, total, leave=False)
        ]
        print_table(f"{name}, accuracy/NMI at d = {BUDGET}", ["Reading", *METHODS], rows)


if __name__ == "__main__":
    main()
