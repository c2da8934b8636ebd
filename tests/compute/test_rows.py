"""The threaded checks and copies of rows, beside NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs._kernels.rows import (
    center,
    gather_rows,
    is_canonical,
    keep_columns,
    mark_columns,
    take_block,
)


@pytest.fixture(params=[np.float32, np.float64])
def X(request, rng):
    """Enough entries for several tasks, and an empty row."""
    values = rng.random((900, 400)) * (rng.random((900, 400)) < 0.4)
    values[5] = 0
    return values.astype(request.param)


@pytest.mark.parametrize("n_rows", [0, 1, 2000])
def test_rows_are_gathered_from_parts_of_any_index_type(X, rng, n_rows):
    parts = [sparse.csr_array(part) for part in np.split(X, [1, 300])]
    parts[1].indices, parts[1].indptr = (a.astype(int) for a in (parts[1].indices, parts[1].indptr))
    rows = rng.integers(len(X), size=n_rows)
    for given, expected in (parts, X[rows]), (parts[2:], X[300:][rows % 600]):
        gathered = gather_rows(given, rows if given is parts else rows % 600, 2)
        assert gathered.dtype == X.dtype
        assert_array_equal(gathered.toarray(), expected)


@pytest.mark.parametrize("at", [1, -1])
@pytest.mark.parametrize("fault", ["zero", "repeat", "order"])
def test_one_faulty_entry_is_found(X, fault, at):
    clean = sparse.csr_array(X)
    values, columns = clean.data.copy(), clean.indices.copy()
    if fault == "zero":
        values[at] = 0
    else:
        columns[[at - 1, at]] = columns[[at, at if fault == "repeat" else at - 1]]
    faulty = sparse.csr_array((values, columns, clean.indptr), X.shape)
    assert is_canonical(clean, 2)
    assert not is_canonical(faulty, 2)
    assert gather_rows([faulty], np.arange(len(X)), 2).has_canonical_format == (fault == "zero")


def test_centring_has_the_same_bits_on_any_threads_and_in_any_layout(X):
    centered = center(X, 1)
    assert centered.dtype == X.dtype
    assert_allclose(centered, X - X.mean(axis=0, dtype=float), atol=2 * np.finfo(X.dtype).eps)
    assert_array_equal(center(np.asfortranarray(X), 3), centered)


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, np.flip, sparse.csr_array])
@pytest.mark.parametrize("rows", [None, np.array([899, 5, 5, 0])], ids=["all", "some"])
def test_a_block_is_taken_from_any_layout(X, layout, rows):
    given, columns = layout(X), [399, 0, 17]
    expected = sparse.csr_array(given).toarray()[:, columns].astype(np.float32)
    assert_array_equal(
        take_block(given, rows, columns, 2), expected if rows is None else expected[rows]
    )


@pytest.mark.parametrize("n_threads", [1, 2])
def test_empty_columns_are_found_and_left_out(X, n_threads):
    X = np.tile(X, (8, 1))
    X[:, ::3], X[-1, 3] = 0, 1
    is_kept = mark_columns(matrix := sparse.csr_array(X), n_threads)
    assert_array_equal(is_kept, X.any(axis=0))
    assert_array_equal(keep_columns(matrix, is_kept, n_threads).toarray(), X[:, is_kept])
