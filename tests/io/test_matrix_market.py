import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from cdmafs.io._matrix_market import read_mtx


def read(tmp_path, kind, body):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix {kind}\n% a comment\n{body}")
    return sp.csr_array(read_mtx(tmp_path / "a.mtx")).toarray().tolist()


@pytest.mark.parametrize("field", ["integer", "real"])
@pytest.mark.parametrize(
    ("text", "value"), [("1e+05", 1e5), ("0.9", 0.9), ("+7", 7), ("-.5", -0.5), ("1.5D2", 150)]
)
def test_a_number_is_read_as_written(tmp_path, field, text, value):
    assert read(tmp_path, f"coordinate {field} general", f"1 2 1\n+1 2e0 {text}") == [[0, value]]
    assert read(tmp_path, f"array {field} general", f"1 2\r\n{text}\r\n3\r\n") == [[value, 3]]


@pytest.mark.parametrize(
    "entry", ["1 1 1,5", "1 1 1.2.3", "1 1 1-2", "1 1 2 3", "1 1", "1.5 1 2", "0 1 2", "1 1 1e", ""]
)
def test_what_cannot_be_read_in_full_is_refused(tmp_path, entry):
    with pytest.raises(ValueError, match=r"a\.mtx: "):
        read(tmp_path, "coordinate real general", f"2 2 2\n2 2 1\n{entry}\n")


@pytest.mark.parametrize("store", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)]
)
def test_every_layout_that_scipy_writes_is_read_back(tmp_path, rng, store, symmetry, sign):
    matrix = rng.integers(3, size=(4, 4))
    scipy.io.mmwrite(
        tmp_path / "a.mtx", store(matrix := matrix + sign * matrix.T), symmetry=symmetry
    )
    assert_array_equal(sp.csr_array(read_mtx(tmp_path / "a.mtx")).toarray(), matrix)
