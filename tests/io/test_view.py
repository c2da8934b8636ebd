import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from cdmafs.io._view import StoredView, align_rows


def view(ids, n_rows=3, blank_rows=()):
    values = np.arange(1, 1 + len(ids or range(n_rows)))[:, None]
    return StoredView(values, None, ids and list(ids), blank_rows)


def test_samples_are_matched_by_id_and_missing_ones_become_nan():
    sparse = StoredView(sp.csr_array([[1], [2], [3]]), None, list("dca"))
    matched = align_rows({"dense": view("abc"), "sparse": sparse})
    assert_array_equal(matched["dense"].ravel(), [1, 2, 3, np.nan])
    assert_array_equal(matched["sparse"].toarray().ravel(), [3, np.nan, 2, 1])


def test_a_view_without_ids_is_matched_by_position():
    matched = align_rows({"named": view("cab"), "bare": view(None)})
    assert_array_equal(matched["named"], matched["bare"])


@pytest.mark.parametrize(
    ("views", "message"),
    [
        ([view("aba"), view("abc")], "'x' has the sample ID 'a' 2 times"),
        ([view("abc"), view("def")], "'x' shares no sample ID"),
        ([view(None), view("ab")], "it has 3 samples and 'y' has 2"),
        ([view(None), view("abc"), view("cba")], "'y' and 'z' list their IDs differently"),
        ([view(None, blank_rows=(1,)), view(None, blank_rows=(2,))], "blank rows"),
    ],
)
def test_rows_that_may_not_correspond_are_refused(views, message):
    with pytest.raises(ValueError, match=message):
        align_rows(dict(zip("xyz", views, strict=False)))


def test_the_order_of_the_rows_in_a_file_is_forgotten():
    assert_array_equal(align_rows({"x": view(["10", "9", "11"])})["x"].ravel(), [2, 1, 3])


def test_a_gap_is_reported_at_its_row_in_the_file():
    stored = StoredView(np.array([[1, np.nan], [2, 2], [3, 3]]), None, list("cba"))
    with pytest.raises(ValueError, match="'x' has NaN at row 0, column 1"):
        align_rows({"x": stored})
