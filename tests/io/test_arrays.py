import gzip

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from cdmafs.io._matrix_market import read_mtx
from cdmafs.io._reading import read_numpy

MATRIX = np.arange(12, dtype=np.int16).reshape(4, 3)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def test_an_archive_with_several_matrices_needs_a_name(tmp_path):
    path = tmp_path / "view.npz"
    np.savez(path, raw=MATRIX, doubled=2 * MATRIX, labels=MATRIX[:, 0])
    with pytest.raises(ValueError, match=r"raw: 4 x 3, doubled: 4 x 3.*--views"):
        read_numpy(path, None)
    assert_array_equal(read_numpy(path, ["raw"]), MATRIX)


def test_matrix_market_may_be_gzipped(tmp_path):
    path = tmp_path / "view.mtx.gz"
    path.write_bytes(gzip.compress(f"{BANNER}2 2 1\n2 1 0.5".encode()))
    assert_array_equal(read_mtx(path).toarray(), [[0, 0], [0.5, 0]])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (MATRIX[0], r"shape \(3,\)"),
        (MATRIX * 1j, "real numbers"),
        (MATRIX.astype(str), "real numbers"),
        (MATRIX.astype(object), "allow_pickle=False"),
    ],
)
def test_only_a_real_matrix_is_a_view(tmp_path, array, message):
    np.save(tmp_path / "view.npy", array)
    with pytest.raises(ValueError, match=rf"view\.npy: .*{message}"):
        read_numpy(tmp_path / "view.npy")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2000000000 2000000000 1\n1 1 1\n", "over the limit of 256 MiB"),
        ("3000000 3000000 1\n1 1 1\n", "over the limit of 256 MiB"),
        ("9 9 90000000000\n1 1 1\n", "over the limit of 256 MiB"),
        ("2 2 2\n1 1 1\n3 1 1\n", "exceeds matrix dimension"),
        ("2 2 2\n1 1 1\n", "damaged"),
        ("2 2 2\n1 1 1\0\n2 2 1\n", "could not convert"),
        ("2 2 1\n1 1 1,5\n", "could not convert string '1,5'"),
    ],
)
def test_a_faulty_matrix_market_file_is_refused(tmp_path, body, message):
    (tmp_path / "view.mtx").write_text(BANNER + body)
    with pytest.raises(ValueError, match=rf"view\.mtx: .*{message}"):
        read_mtx(tmp_path / "view.mtx")


def test_an_impossible_numpy_header_is_refused(tmp_path):
    with (tmp_path / "view.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match=r"view\.npy: the file is damaged"):
        read_numpy(tmp_path / "view.npy")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"shape": [4, 10**12]}, "over the limit"), ({"shape": [4, 2]}, "damaged")],
)
def test_a_sparse_archive_is_not_taken_on_trust(tmp_path, change, message):
    path = tmp_path / "view.npz"
    sp.save_npz(path, sp.csr_array(MATRIX))
    with np.load(path) as archive:
        parts = {**archive, **change}
    np.savez(path, **parts)
    with pytest.raises(ValueError, match=message):
        read_numpy(path, None)
