"""The passes over a matrix's entries, beside their NumPy twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdmafs._compute.moments import survey
from cdmafs._kernels import entries
from cdmafs._kernels.rows import take_block

pytestmark = pytest.mark.usefixtures("simd")


def shuffled_indices(X):
    return sparse.csr_array(X[:, ::-1])[:, np.arange(X.shape[1])[::-1]]


STORES = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "CSR": sparse.csr_array,
    "unsorted": shuffled_indices,
}


@pytest.fixture
def X(rng):
    """Rows longer than one run, with an empty row, an empty column and a full one."""
    X = rng.normal(0, 3, (90, 2500)) * (rng.random((90, 2500)) < 0.6)
    X[4], X[:, 7], X[:, 9] = 0, 0, -2
    return X


@pytest.mark.parametrize("store", STORES)
def test_sums_match_numpy_in_the_same_bits_on_any_threads(rng, X, store):
    by_row, by_column = rng.normal(size=90), rng.normal(size=2500)
    found = [
        (
            entries.column_sums(STORES[store](X), count, by_row),
            entries.row_sums(STORES[store](X), by_column, count, squares=True),
        )
        for count in (1, 3)
    ]
    assert_allclose(found[0][0], [by_row @ X, by_row**2 @ X**2], atol=1e-10)
    assert_allclose(found[0][1], X**2 @ by_column, atol=1e-10)
    for one, other in zip(*found, strict=True):
        assert_array_equal(one, other)


@pytest.mark.parametrize("store", STORES)
def test_gaps_are_counted_and_left_out(X, store):
    X[::3, 20] = X[:, 21] = np.nan
    found, known = survey(STORES[store](X), 2), np.ma.masked_invalid(X)
    assert_array_equal(found.gaps, np.isnan(X).sum(axis=0))
    assert_allclose(found.shares, (known != 0).mean(axis=0).filled(0))
    assert_array_equal(found.least, known.min(axis=0).filled(np.inf))
    assert_array_equal(found.greatest, known.max(axis=0).filled(-np.inf))
    sums = entries.column_sums(STORES[store](X), 2, sizes=True)[0]
    assert_allclose(sums, np.nansum(np.abs(X), axis=0))


@pytest.mark.parametrize("dtype", [*"?bBhHiIlLefdg", ">f4", ">i4"])
def test_every_real_type_is_read(X, dtype):
    X = (X if np.dtype(dtype).kind in "if" else np.abs(X)).astype(dtype)
    assert_allclose(entries.column_sums(X, 2)[0], X.astype(float).sum(axis=0), atol=1e-10)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_logarithms_keep_their_digits_and_their_sign(rng, X, store):
    X[0, 0], divisors = np.nan, 10 ** rng.uniform(-20, 20, 90)
    expected = store(np.sign(X) * np.log1p(np.abs(X) / divisors[:, None]))
    found = entries.log_ratios(store(X), divisors, 2)
    assert_allclose(found, expected.data if sparse.issparse(expected) else expected, rtol=5e-7)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_rows_and_columns_are_rescaled_in_place(rng, X, store):
    by_row, by_column, own = rng.random(90), rng.random(2500), store(X.astype("f"))
    entries.rescale(own, by_row, by_column, 2)
    assert_allclose(sparse.csr_array(own).toarray(), by_row[:, None] * X * by_column, rtol=1e-6)
    with pytest.raises(ValueError, match="float32"):
        entries.rescale(store(X), by_row, by_column, 2)


def test_columns_are_taken_in_their_order(X):
    rows, columns = np.array([5, 0, 5, len(X) - 1]), np.array([2499, 7, 0, 9])
    assert_array_equal(
        take_block(sparse.csr_array(X), rows, columns, 2), X[rows][:, columns].astype("f")
    )
