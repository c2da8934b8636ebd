"""Judge a selection: on held-out samples, or by how well it clusters into known classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import squareform
from sklearn.cluster import KMeans
from sklearn.metrics import euclidean_distances, normalized_mutual_info_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import normalize
from sklearn.utils import check_random_state

from cdmafs._base import given_to_fit
from cdmafs._core.arrays import store_by_density
from cdmafs._core.exceptions import warn
from cdmafs._core.types import Floats, Indices, Matrix
from cdmafs._input.containers import label_of, split
from cdmafs._input.keywords import check_count, check_number
from cdmafs._input.samples import match_samples
from cdmafs._input.values import check_matrix
from cdmafs._system.pools import safe_after_fork, serial_blas
from cdmafs._trust.comparison import cross_validate
from cdmafs._trust.reference import Reference
from cdmafs._trust.scoring import TOGETHER
from cdmafs._trust.trial import open_trial

__all__ = [
    "ClusteringScores",
    "clustering_accuracy",
    "clustering_nmi",
    "clustering_scores",
    "compare",
    "coregularized_embeddings",
    "kmeans_scores",
]

_N_SWEEPS = 5
# Empirical: with fewer samples per eigenvector, LAPACK is quicker than iteration.
_MIN_SAMPLES_PER_VECTOR = 40
_KRYLOV_DEPTH, _MAX_RESTARTS = 6, 25


def compare(
    selector: Any,
    X: Any,
    labels: Any = None,
    panels: Any = None,
    *,
    by_label: bool = False,
    **fit_params: Any,
) -> pd.DataFrame:
    """Score a selector on held-out samples, beside simple rivals. It needs no labels.

    A copy of the selector is fitted to half of the samples, and judged on the other half. With
    fewer than 100 samples it is fitted to four fifths, and fewer than 20 are refused.

    Parameters
    ----------
    selector : CDMAFS or a baseline
        Only its settings are read.
    X : list or dict of views, MuData, or one matrix
        As for `cdmafs.CDMAFS.fit`. Of more than 20,000 samples, that many are drawn.
    labels : array-like of shape (n_samples,), optional
        Known classes, given as for ``graph=``. They add ``accuracy``, and never reach the selector.
    panels : dict, optional
        Fixed sets of features to score too, by name. Each is given as `include` is. A set that was
        picked from these samples has seen the held-out ones, which gives it a small advantage.
    by_label : bool, default=False
        Give a row for each label, named in ``label``, whose ``accuracy`` is that label's recall.
    **fit_params
        The other arguments of `fit`, for all samples.

    Returns
    -------
    table : pandas.DataFrame
        One row for each view and selection. The view "together" joins several. The columns are:

        - ``view``, ``n_features``.
        - ``selection``: "selected", "variance", "random", "all", or a key of `panels`.
        - ``preserved``: how well the features find a held-out sample's true neighbours, from 0
          (chance) to 1.
        - ``stability``: the share of features that two disjoint halves of the samples both select.
          It is NaN for a fixed set.
        - ``accuracy``, with `labels`: how often a held-out sample's neighbours have its label,
          averaged over the labels.
        - ``preserved_new_batches``, ``accuracy_new_batches``, with batches: those scores when
          whole batches are held out.

    Examples
    --------
    >>> import numpy as np
    >>> from cdmafs import CDMAFS
    >>> from cdmafs.evaluation import compare
    >>> X = np.random.default_rng(0).normal(size=(200, 100))
    >>> X[:100, :10] += 3
    >>> table = compare(CDMAFS(10), X).set_index("selection")
    >>> float(table.loc["selected", "stability"])
    1.0
    """
    if by_label and labels is None:
        raise ValueError("by_label needs labels. Pass them as labels=.")
    trial = open_trial(selector, X, labels, panels, fit_params)
    passed = {name for name, value in fit_params.items() if value is not None}
    for names in given_to_fit(selector):
        if passed.isdisjoint(names):
            warn(
                f"The selector was fitted with {' or '.join(names)}, but compare reads only its "
                "settings. Pass the arguments of fit again."
            )
    groups = np.full(trial.study.n_samples, -1) if trial.labels is None else trial.labels
    with serial_blas():
        results = cross_validate(Reference(trial), groups)
    view_names, rows = [*trial.names, "together"], []
    for view in [*range(len(trial.names)), TOGETHER]:
        for name, result in results["samples"][view].items():
            row = {"view": view_names[view], "selection": name, "n_features": result.size}
            tests = {"": result}
            if new := results["batch"][view].get(name):
                tests["_new_batches"] = new
            if by_label:
                row |= {"label": trial.label_values, "n_samples": np.bincount(groups + 1)[1:]}
                row |= {f"accuracy{end}": one.confusion.diagonal() for end, one in tests.items()}
            else:
                row |= {"preserved": result.preserved, "stability": result.stability}
                for measure in ("preserved", "accuracy")[: 1 + (labels is not None)]:
                    row |= {measure + end: [getattr(one, measure)] for end, one in tests.items()}
            rows.append(pd.DataFrame(row))
    return pd.concat(rows, ignore_index=True)


@dataclass(frozen=True)
class ClusteringScores:
    """How well repeated k-means runs recover known classes.

    Attributes
    ----------
    accuracy, nmi : float
        The means over the runs of `clustering_accuracy` and `clustering_nmi`.
    accuracy_std, nmi_std : float
        Their standard deviations over the runs.

    Examples
    --------
    >>> kmeans_scores([[0.0], [0.1], [5.0], [5.1]], ["a", "a", "b", "b"])
    ClusteringScores(accuracy=1.0, nmi=1.0, accuracy_std=0.0, nmi_std=0.0)
    """

    accuracy: float
    nmi: float
    accuracy_std: float
    nmi_std: float


def clustering_scores(
    views: Any, labels: Any, *, n_runs: int = 20, random_state: Any = 0, rescale: bool = True
) -> ClusteringScores:
    """Score views as the CDMA-FS paper does, by co-regularised spectral clustering.

    k-means runs on the first of the `coregularized_embeddings`, with its rows at unit length.
    Put the most informative view first.

    Parameters
    ----------
    views : list or dict of views, or one matrix
        Arrays, sparse matrices or data frames, each of shape (n_samples, n_features).
    labels : array-like of shape (n_samples,)
        The class of each row of the first view. There are as many clusters as classes.
    n_runs : int, default=20
        The number of k-means runs.
    random_state : int, RandomState or None, default=0
        Seeds the eigensolver and k-means.
    rescale : bool, default=True
        Bring each view's rows to unit length, as the protocol asks. A view with no longer row is
        left alone, since its rows had that length before its columns were selected.

    Returns
    -------
    scores : ClusteringScores

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, labels = make_blobs(60, n_features=8, random_state=0)
    >>> clustering_scores([X[:, :5], X[:, 5:]], labels).accuracy
    1.0
    """
    check_count("n_runs", n_runs)
    matrices = _complete_views(views)
    n_classes = _class_numbers(labels, matrices[0].shape[0]).max() + 1
    if rescale:
        matrices = list(map(_within_unit_length, matrices))
    first, *_ = coregularized_embeddings(matrices, n_classes, random_state=random_state)
    return kmeans_scores(normalize(first), labels, n_runs=n_runs, random_state=random_state)


def kmeans_scores(
    X: Any, labels: Any, *, n_runs: int = 20, random_state: Any = 0
) -> ClusteringScores:
    """Score one matrix by k-means, each run from its own k-means++ start.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        The points to cluster.
    labels : array-like of shape (n_samples,)
        The class of each row. There are as many clusters as classes.
    n_runs, random_state
        As for `clustering_scores`.

    Returns
    -------
    scores : ClusteringScores

    Examples
    --------
    >>> kmeans_scores([[0.0], [0.1], [5.0], [5.1]], ["a", "a", "a", "b"]).accuracy
    0.75
    """
    check_count("n_runs", n_runs)
    points = check_matrix(X, "X")
    if sparse.issparse(points):  # KMeans refuses 64-bit indices, which this class narrows
        points = sparse.csr_matrix((points.data, points.indices, points.indptr), points.shape)
    classes = _class_numbers(labels, points.shape[0])
    kmeans = KMeans(classes.max() + 1, n_init=1, random_state=check_random_state(random_state))
    with safe_after_fork():
        runs = [kmeans.fit_predict(points) for _ in range(n_runs)]
    scores = [(clustering_accuracy(classes, run), clustering_nmi(classes, run)) for run in runs]
    return ClusteringScores(*np.mean(scores, axis=0).tolist(), *np.std(scores, axis=0).tolist())


def coregularized_embeddings(
    views: Any, n_components: int, *, coupling: float = 0.1, random_state: Any = 0
) -> list[Floats]:
    """Embed each view spectrally, drawn towards the others (Kumar, Rai and Daumé, 2011).

    A_v is view v's Gaussian kernel, as wide as its median distance and normalised by degree.
    U_v starts as the top eigenvectors of A_v. Each of five sweeps replaces it with those of
    ``A_v + coupling * sum(U_w U_w' for w != v)``, taking the first view last.
    Each view costs one dense n_samples x n_samples array.

    Parameters
    ----------
    views
        As for `clustering_scores`.
    n_components : int
        The number of eigenvectors.
    coupling : float, default=0.1
        The weight of agreement between views; 0 embeds each alone.
    random_state : int, RandomState or None, default=0
        Seeds the eigensolver's start.

    Returns
    -------
    embeddings : list of ndarray of shape (n_samples, n_components)
        Each U_v, with orthonormal columns, and rows in the first view's order.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((30, 8))
    >>> [U.shape for U in coregularized_embeddings([X[:, :5], X[:, 5:]], 3)]
    [(30, 3), (30, 3)]
    """
    check_number("coupling", coupling, allow_zero=True)
    matrices = _complete_views(views)
    n_samples, n_views = matrices[0].shape[0], len(matrices)
    if check_count("n_components", n_components) > n_samples:
        raise ValueError(f"n_components is {n_components}, but there are {n_samples} samples.")
    affinities = [_affinity(matrix) for matrix in matrices]
    start = check_random_state(random_state).standard_normal((n_samples, n_components))
    embeddings = [_top_eigenvectors(affinity, start[:, :0], start) for affinity in affinities]
    for view in [*range(1, n_views), 0] * (_N_SWEEPS if n_views > 1 else 0):
        pull = np.sqrt(coupling) * np.hstack(embeddings[:view] + embeddings[view + 1 :])
        embeddings[view] = _top_eigenvectors(affinities[view], pull, embeddings[view])
    return embeddings


def clustering_accuracy(labels: Any, clusters: Any) -> float:
    """Return the share of samples that the best pairing of clusters with classes gets right.

    Parameters
    ----------
    labels, clusters : array-like of shape (n_samples,)
        Each sample's class, and its cluster.

    Returns
    -------
    accuracy : float

    Examples
    --------
    >>> clustering_accuracy(["a", "a", "b", "b"], [1, 1, 1, 0])
    0.75
    """
    counts = contingency_matrix(_class_numbers(labels, len(clusters)), clusters)
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / counts.sum())


def clustering_nmi(labels: Any, clusters: Any) -> float:
    """Return the mutual information of classes and clusters, over the larger of their entropies.

    Parameters
    ----------
    labels, clusters
        As for `clustering_accuracy`.

    Returns
    -------
    nmi : float

    Examples
    --------
    >>> round(clustering_nmi(["a", "a", "b", "b"], [0, 1, 2, 3]), 3)
    0.5
    """
    classes = _class_numbers(labels, len(clusters))
    return float(normalized_mutual_info_score(classes, clusters, average_method="max"))


def _class_numbers(labels: Any, n_samples: int) -> Indices:
    labels = np.asarray(labels)
    if labels.shape != (n_samples,) or not n_samples:
        raise ValueError(
            f"labels has shape {labels.shape}, but there are {n_samples} samples. "
            "Give one label for each of at least one sample."
        )
    if len(missing := np.flatnonzero(pd.isna(labels))):
        raise ValueError(f"labels has no value at row {missing[0]}. Leave out unlabelled samples.")
    return np.unique(labels, return_inverse=True)[1]


def _complete_views(views: Any) -> list[Matrix]:
    """Return finite matrices whose rows follow the first view's."""
    parts = split(views)
    samples = match_samples(parts)
    matrices = []
    for name, table, positions in zip(parts.names, parts.tables, samples.positions, strict=True):
        if len(positions) < samples.count:
            raise ValueError(
                f"{label_of(name)} has {len(positions)} of the {samples.count} samples. "
                "Evaluate on the samples that every view has."
            )
        matrices.append(check_matrix(table, label_of(name))[np.argsort(positions)])
    return matrices


def _within_unit_length(view: Matrix) -> Matrix:
    points = store_by_density(view, np.float64)
    is_scaled = abs(points).max() <= 1 and (points * points).sum(axis=1).max() < 1 + 1e-5
    return points if is_scaled else normalize(normalize(points, "max"))


def _affinity(view: Matrix) -> Floats:
    """Return D^-1/2 K D^-1/2, where K is the Gaussian kernel and D holds its row sums."""
    points = store_by_density(view, np.float64)
    if not sparse.issparse(points):
        points = points - points[0]  # a large offset would cancel the distances away
    # The kernel does not depend on the unit, and in this one no square overflows.
    points = points / (abs(points).max() or 1.0)
    kernel = euclidean_distances(points, squared=True)
    pairs = squareform(kernel, checks=False)
    # Equal rows are apart by rounding alone. Where they are most pairs, the rest set the width.
    apart = pairs > 1e-14 * kernel.max()
    if 2 * np.count_nonzero(apart) <= len(pairs):
        pairs = pairs[apart]
    kernel /= -2 * (np.median(pairs) if len(pairs) else 1.0)
    np.exp(kernel, out=kernel)
    scale = kernel.sum(axis=1) ** -0.5
    kernel *= scale
    kernel *= scale[:, None]
    return kernel


def _top_eigenvectors(affinity: Floats, pull: Floats, start: Floats) -> Floats:
    """Return the top eigenvectors of ``affinity + pull @ pull.T``, refining those in `start`.

    Block Lanczos finds a few, and LAPACK takes over if it stalls. SciPy's `eigsh` would miss the
    repeated eigenvalues of groups that lie far apart, and its `lobpcg` warns of a stall.
    """
    (n_samples, count), vectors = start.shape, start
    for _ in range(_MAX_RESTARTS if n_samples >= _MIN_SAMPLES_PER_VECTOR * count else 0):
        blocks: list[Floats] = []
        images = [vectors]
        for _ in range(_KRYLOV_DEPTH):
            blocks.append(np.linalg.qr(np.hstack([*blocks, images[-1]]))[0][:, -count:])
            images.append(affinity @ blocks[-1] + pull @ (pull.T @ blocks[-1]))
        basis, image = np.hstack(blocks), np.hstack(images[1:])
        values, rotation = (
            part[..., : -count - 1 : -1] for part in np.linalg.eigh(basis.T @ image)
        )
        vectors = basis @ rotation
        if np.linalg.norm(image @ rotation - vectors * values) < 1e-7:
            return vectors
    top = n_samples - count, n_samples - 1
    return linalg.eigh(affinity + pull @ pull.T, subset_by_index=top)[1][:, ::-1]
