import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from cdmafs._prepare.scaling import scale
from tests.synthetic import peak_bytes, topics


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scaling_a_mapped_view_makes_one_float32_copy(tmp_path, rng, dtype):
    np.save(tmp_path / "view.npy", rng.random((40_000, 400)).astype(dtype))
    view = np.load(tmp_path / "view.npy", mmap_mode="r")
    tracemalloc.start()
    scaled = scale(view, "standard", np.float32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * scaled.nbytes


@pytest.mark.parametrize("scaling", ["unit", "tfidf"])
def test_float32_counts_are_never_copied_to_float64(scaling):
    counts = topics(5000)[0][0]
    single, double = (
        peak_bytes(scale, counts.astype(dtype), scaling, np.float32)
        for dtype in (np.float32, np.float64)
    )
    assert single < 0.75 * double


@pytest.mark.parametrize("scaling", [None, "unit", "tfidf"])
def test_entries_too_small_for_float32_are_not_stored(scaling):
    view = sparse.csr_array([[1, 1e-60, 0, 0, 0], [0, 0, 1, 0, 0]])
    assert scale(view, scaling, np.float32).data.tolist() == [1, 1]
    assert view.nnz == 3


def test_a_weight_that_underflows_leaves_no_nan():
    view = np.zeros((200, 9), np.float32)
    view[:, 0], view[1:, 1] = 1e-44, 1
    assert scale(view, "tfidf", np.float32).data.tolist() == [1] * 199
