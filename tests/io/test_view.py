import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from cdmafs.io._view import View, match_samples


def view(ids, n_rows=3, blank_rows=()):
    values = np.arange(1, 1 + len(ids or range(n_rows)))[:, None]
    return View(values, None, ids and list(ids), blank_rows)


def test_samples_are_matched_by_id_and_missing_ones_become_nan():
    sparse = View(sp.csr_array([[1], [2], [3]]), None, list("dca"))
    matched = match_samples({"dense": view("abc"), "sparse": sparse})
    assert_array_equal(matched["dense"].ravel(), [1, 2, 3, np.nan])
    assert_array_equal(matched["sparse"].toarray().ravel(), [3, np.nan, 2, 1])


def test_a_view_without_ids_is_matched_by_position():
    matched = match_samples({"named": view("cab"), "bare": view(None)})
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
        match_samples(dict(zip("xyz", views, strict=False)))
