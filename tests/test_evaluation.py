import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.datasets import make_blobs
from sklearn.preprocessing import normalize

from cdmafs.evaluation import (
    clustering_accuracy,
    clustering_nmi,
    clustering_scores,
    coregularized_embeddings,
    kmeans_scores,
)
from cdmafs.io import load_mat


def blobs(n_samples=150, n_classes=3, spread=1.0):
    X, labels = make_blobs(n_samples, 12, centers=n_classes, cluster_std=spread, random_state=0)
    return [X[:, :5], X[:, 5:9], X[:, 9:]], labels


def reference_projectors(views, count):
    """Run the protocol with full eigendecompositions, and return each U U'."""

    def top(matrix):
        vectors = np.linalg.eigh(matrix)[1][:, -count:]
        return vectors @ vectors.T

    squares = [pdist(view, "sqeuclidean") for view in views]
    kernels = [np.exp(-squareform(pairs) / (2 * np.median(pairs))) for pairs in squares]
    affinities = [K / np.sqrt(np.outer(K.sum(axis=0), K.sum(axis=0))) for K in kernels]
    projectors = [top(affinity) for affinity in affinities]
    for view in [*range(1, len(views)), 0] * 5:
        projectors[view] = top(affinities[view] + 0.1 * (sum(projectors) - projectors[view]))
    return projectors


@pytest.mark.parametrize("n_samples", [30, 300])
@pytest.mark.parametrize("n_views", [1, 2, 3])
def test_embeddings_match_full_eigendecompositions(n_samples, n_views):
    views = blobs(n_samples, spread=5)[0][:n_views]
    embeddings = coregularized_embeddings(views, 3)
    for U, expected in zip(embeddings, reference_projectors(views, 3), strict=True):
        np.testing.assert_allclose(U @ U.T, expected, atol=1e-4)


@pytest.mark.parametrize("spread", [0.01, 0.1])
@pytest.mark.parametrize("n_groups", [5, 8])
def test_groups_that_lie_far_apart_each_get_an_eigenvector(rng, n_groups, spread):
    # One group holds most pairs and so sets a narrow kernel, whose top eigenvalues are all near 1.
    labels = np.r_[np.zeros(800, int), np.arange(200) % (n_groups - 1) + 1]
    X = spread * rng.normal(size=(1000, 8)) + 3 * np.eye(8)[labels]
    (U,) = coregularized_embeddings([X], n_groups)
    np.testing.assert_allclose(U @ U.T, reference_projectors([X], n_groups)[0], atol=1e-4)
    assert clustering_scores([X], labels, rescale=False).accuracy == 1


def test_crowded_eigenvalues_still_give_the_top_ones(rng):
    # Scattered outliers form chains, each of which adds an eigenvalue just under 1.
    X = np.r_[rng.normal(size=(400, 1)), np.cumsum(rng.uniform(2, 7, (100, 1)), axis=0)]
    K = np.exp(-squareform(pairs := pdist(X, "sqeuclidean")) / (2 * np.median(pairs)))
    affinity = K / np.sqrt(np.outer(K.sum(axis=0), K.sum(axis=0)))
    (U,) = coregularized_embeddings([X], 5)
    assert np.trace(U.T @ affinity @ U) == pytest.approx(np.linalg.eigvalsh(affinity)[-5:].sum())


def test_accuracy_pairs_clusters_optimally_where_greed_would_not():
    labels = [0] * 5 + [1] * 2
    assert clustering_accuracy(labels, [0, 0, 0, 1, 1, 0, 0]) == 4 / 7
    assert clustering_accuracy(labels, range(7)) == 2 / 7


def test_nmi_divides_by_the_larger_entropy():
    coarse, fine = np.arange(8) // 4, np.arange(8)
    assert clustering_nmi(coarse, fine) == pytest.approx(1 / 3)
    assert clustering_nmi(fine, coarse) == pytest.approx(1 / 3)


def test_runs_differ_from_each_other_but_follow_the_seed(rng):
    views, labels = [rng.random((200, 9))], np.arange(200) % 4
    scores = clustering_scores(views, labels, n_runs=4)
    assert scores.accuracy_std > 0
    assert scores.nmi_std > 0
    assert scores == clustering_scores(views, labels, n_runs=4)
    assert scores != clustering_scores(views, labels, n_runs=4, random_state=1)


def test_storage_does_not_change_the_scores(rng):
    views, labels = blobs(spread=4)
    views = [view * (rng.random(view.shape) < 0.4) for view in views]
    expected = clustering_scores(views, labels, n_runs=3)
    assert clustering_scores(list(map(sparse.coo_matrix, views)), labels, n_runs=3) == expected


def test_kmeans_takes_sparse_points_with_wide_indices():
    points = sparse.csr_array(np.eye(3).repeat(4, axis=0))
    points.indices, points.indptr = points.indices.astype(np.int64), points.indptr.astype(np.int64)
    assert kmeans_scores(points, np.arange(12) // 4).accuracy == 1


@pytest.mark.parametrize(("unit", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e10)])
def test_classes_are_found_in_any_unit_and_at_any_offset(unit, offset):
    views, labels = blobs()
    moved = [view * unit + offset for view in views]
    assert clustering_scores(moved, labels, rescale=False).accuracy == 1


def test_rows_go_to_unit_length_unless_they_had_it_before_a_selection(rng):
    labels = np.arange(120) % 3
    rates = np.where(labels[:, None] == np.arange(30) % 3, 6, 2) * rng.lognormal(1, 1, (120, 1))
    counts = rng.poisson(rates)
    assert clustering_scores(counts, labels).accuracy > 0.9
    assert clustering_scores(counts, labels, rescale=False).accuracy < 0.6
    kept = normalize(counts)[:, :2]
    assert clustering_scores(kept, labels) == clustering_scores(kept, labels, rescale=False)


def test_data_frames_are_matched_by_index():
    views, labels = blobs()
    first, second = pd.DataFrame(views[0])[::-1], pd.DataFrame(views[1])
    assert clustering_scores({"a": first, "b": second}, labels[::-1]).accuracy == 1


def test_a_view_of_mostly_empty_rows_still_separates_the_others():
    labels = np.repeat([0, 1, 2], [270, 15, 15])
    view = sparse.csr_array(np.eye(3)[labels, 1:])
    assert clustering_scores([view], labels).accuracy == 1


def test_an_empty_view_scores_as_chance_does():
    assert clustering_scores([np.zeros((300, 4))], np.arange(300) // 100).nmi < 0.05


def test_a_hundred_classes_are_recovered():
    views, labels = blobs(400, n_classes=100, spread=0.01)
    assert clustering_scores(views[:2], labels, n_runs=2).accuracy > 0.99


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: clustering_scores([X], [0, 1]), r"shape \(2,\), but there are 3 samples"),
        (lambda X: clustering_scores([X], [0, np.nan, 1]), "no value at row 1"),
        (lambda X: clustering_scores([X], ["a", "b", None]), "no value at row 2"),
        (lambda X: clustering_scores([X], [0, 1, 1], n_runs=0), "n_runs"),
        (lambda X: clustering_scores([X, X[:2]], [0, 1, 1]), "View 1 has 2 rows"),
        (lambda X: clustering_scores([X, X * np.nan], [0, 1, 1]), "View 1 has NaN"),
        (lambda X: coregularized_embeddings([X], 4), "n_components is 4"),
        (lambda X: coregularized_embeddings([X], 2, coupling=-1), "coupling"),
        (
            lambda X: coregularized_embeddings([pd.DataFrame(X), pd.DataFrame(X[:2])], 2),
            "View 1 has 2 of the 3 samples",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.eye(3))


def test_all_features_of_bbc_sport_score_near_the_published_accuracy(data_dir):
    dataset = load_mat(data_dir / "benchmarks" / "bbcsport_counts.mat")
    scores = clustering_scores([normalize(view) for view in dataset.views], dataset.labels)
    assert scores.accuracy == pytest.approx(0.596, abs=0.03)
