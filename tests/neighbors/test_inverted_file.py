import threading

import faiss
import numpy as np
from scipy.spatial.distance import cdist

from cdmafs._neighbors.inverted_file import query


def test_the_search_is_exact_while_it_reaches_every_cluster(rng):
    vectors = rng.standard_normal((2000, 10), dtype=np.float32)
    found, distances = query(vectors, 4, rng, 2)
    squares = cdist(vectors, vectors, "sqeuclidean")
    np.testing.assert_allclose(distances, np.sort(squares)[:, :4], rtol=1e-5)
    np.testing.assert_allclose(distances, np.take_along_axis(squares, found, 1), rtol=1e-5)


def test_a_few_of_many_clusters_hold_most_neighbours(rng):
    vectors = rng.standard_normal((20_000, 6), dtype=np.float32)
    found, _ = query(vectors, 4, rng, 2)
    expected = np.argsort(cdist(vectors[::100], vectors))[:, :4]
    assert (found[::100] == expected).mean() > 0.98


def test_ties_fall_the_same_way_at_any_thread_count(rng):
    vectors = rng.integers(3, size=(10_000, 12)).astype(np.float32)
    one, three = (query(vectors, 6, np.random.default_rng(0), n)[0] for n in (1, 3))
    assert (one == three).all()


def test_the_callers_threads_are_left_as_they_were(rng):
    before = faiss.omp_get_max_threads(), threading.active_count()
    query(rng.random((3000, 4), dtype=np.float32), 3, rng, 3)
    assert (faiss.omp_get_max_threads(), threading.active_count()) == before
