import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from cdmafs.io import load_mat

from .matlab import save_v5, save_v73

N = 12
_rng = np.random.default_rng(0)
A = _rng.integers(1, 200, (N, 20)).astype(np.uint8)
B = _rng.normal(size=(N, 7))
SQUARE = _rng.normal(size=(N, N))
Y = np.arange(N) % 3 + 1
ONE_HOT = np.eye(3)[Y - 1]
PRESENT = np.column_stack([np.arange(N) != 2, np.arange(N) < 9]).astype(np.uint8)


@pytest.fixture(params=[save_v5, save_v73], ids=["v5", "v7.3"])
def load(request, tmp_path):
    def save_and_load(variables, **options):
        request.param(tmp_path / "set.mat", variables)
        return load_mat(tmp_path / "set.mat", **options)

    return save_and_load


def assert_views(data, *expected):
    assert len(data.views) == len(expected)
    for view, values in zip(data.views, expected, strict=True):
        assert_array_equal(view.toarray() if sp.issparse(view) else view, values)


def triplets(matrix):
    rows, columns = np.nonzero(matrix)
    return np.column_stack([rows + 1, columns + 1, matrix[rows, columns]])


LAYOUTS = {
    "cell": {"X": [A, B], "Y": Y},
    "samples in columns": {"data": [A.T, B.T], "truelabel": [Y, Y]},
    "mixed orientation": {"fea": [A.T, B], "gt": Y[:, None]},
    "sparse": {"X": [sp.csc_array(A.astype(float)), sp.csc_array(B.T)], "y": Y},
    "numbered": {"X10": B, "X2": A, "gnd": Y},
    "free names": {"audio": A, "video": B, "species": Y, "ids": np.arange(N), "k": 3},
    "struct of views": {"views": {"text": A, "image": B}, "Y": Y},
    "struct of everything": {"set": {"X": [A, B], "Y": Y, "name": "toy"}},
    "cell of structs": {"views": [{"X": A, "name": "a"}, {"X": B, "name": "b"}], "Y": Y},
    "cell in a cell": {"X": [[A, B]], "Y": Y},
    "labels in the cell": {"X": [A, B, Y]},
    "stored twice": {"X": [A, B], "a": A, "b": B.T, "Y": Y},
    "two names for one matrix": {"data": A, "fea": A.T, "image": B, "Y": Y},
    "graph beside the cell": {"X": [A, B], "W": SQUARE, "Y": Y},
    "small settings": {"X1": A, "X2": B, "Y": Y, "grid": np.full((2, 4), 0.5)},
    "one-hot copy": {"X1": A, "X2": B, "Y": Y, "coded": ONE_HOT},
    "folds beside the labels": {"X": [A, B], "fold": np.arange(N) % 2, "label": Y},
    "triplets": {"a": triplets(A), "b": triplets(B), "truth": Y},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_views_and_labels(load, layout):
    data = load(LAYOUTS[layout])
    assert_views(data, A, B)
    assert_array_equal(data.labels, Y)


def test_dtype_is_kept_and_sparse_views_are_csr(load):
    data = load({"X": [A.T, sp.csc_array(B.T)]})
    assert (data.views[0].dtype, data.views[1].format, data.labels) == (np.uint8, "csr", None)


@pytest.mark.parametrize("coded", [ONE_HOT, ONE_HOT.T, 2 * ONE_HOT - 1, sp.csc_array(ONE_HOT)])
def test_one_hot_labels_are_decoded_and_are_no_view(load, coded):
    data = load({"X1": A, "X2": B, "T": coded})
    assert_views(data, A, B)
    assert_array_equal(data.labels, Y - 1)


def test_labels_may_be_strings(load):
    names = ["cat", "horse", "ox"] * 4
    assert load({"X": [A, B], "animal": names}).labels.tolist() == names


def test_padding_of_a_character_matrix_is_removed(tmp_path):
    scipy.io.savemat(tmp_path / "set.mat", {"X": A, "Y": np.array(["cat  ", "horse"] * 6)})
    assert load_mat(tmp_path / "set.mat").labels.tolist() == ["cat", "horse"] * 6


def test_names_are_told_from_class_names(load):
    words = [f"wört{j}" for j in range(20)]
    data = load({"X": [A, B], "kinds": ["text", "image"], "classes": ["a", "b"], "words": words})
    assert (data.view_names, data.feature_names) == (["text", "image"], [words, None])


def test_views_of_equal_width_keep_their_own_feature_names(load):
    names = [list("abcdefg"), list("hijklmn")]
    assert load({"X": [B, -B], "Y": Y, "names": names}).feature_names == names


def test_a_list_named_after_one_view_is_not_given_to_another(load):
    names = list("abcdefg")
    assert load({"a": B, "b": -B, "Y": Y, "a_names": names}).feature_names == [names, None]
    assert load({"a": B, "b": -B, "Y": Y, "names": names}).feature_names == [names, names]


@pytest.mark.parametrize(
    ("views", "asked"),
    [
        ({"X": [A, B]}, ["X{2}", "X{1}"]),
        ({"X10": B, "X2": A}, ["X10", "X2"]),
        ({"set": {"t": A, "i": B}}, ["set.i", "set.t"]),
        ({"image": B, "text": A}, None),
    ],
)
def test_stored_names_follow_their_views_into_another_order(load, views, asked):
    data = load({**views, "view_names": ["text", "image"], "Y": Y}, views=asked)
    assert_views(data, B, A)
    assert data.view_names == ["image", "text"]


def test_the_names_of_reordered_views_are_not_taken_for_feature_names(load):
    variables = {"X": [A, B[:, :2]], "view_names": ["text", "image"], "Y": Y}
    assert load(variables, views=["X{2}", "X{1}"]).feature_names == [None, None]


@pytest.mark.parametrize(
    ("layout", "names"),
    [
        ("cell", ["X1", "X2"]),
        ("struct of views", ["text", "image"]),
        ("cell of structs", ["a", "b"]),
        ("stored twice", ["a", "b"]),
    ],
)
def test_views_are_named_after_what_the_file_offers(load, layout, names):
    assert load(LAYOUTS[layout]).view_names == names


def test_a_square_view_lies_the_way_the_others_do(load):
    assert_views(load({"X": [A.T, SQUARE.T]}), A, SQUARE)


def test_narrow_views_are_not_taken_for_triplets_or_labels(load):
    three = np.column_stack([Y, np.arange(N) + 1, B[:, 0]])
    assert_views(load({"X": [A, three, B[:, :1]], "Y": Y}), A, three, B[:, :1])


def test_an_integer_column_in_the_cell_is_a_view_unless_it_is_the_labels(load):
    column = (np.arange(N) % 5)[:, None]
    assert_views(load({"X": [A, B, column], "Y": Y}), A, B, column)


@pytest.mark.parametrize("third", [B[:, :1], np.eye(4)[np.arange(N) % 4]])
def test_what_is_numbered_like_the_views_is_one_unless_it_is_the_labels(load, third):
    assert_views(load({"X1": A, "X2": third, "X3": B, "Y": Y}), A, third, B)
    assert_views(load({"X1": A, "X2": B, "X3": ONE_HOT, "Y": Y}), A, B)
    assert_views(load({"X1": A, "X2": B, "X3": ONE_HOT}, labels=False), A, B)


def test_triplets_with_samples_in_columns_are_not_padded_with_features(load):
    short = B * (np.arange(N) < N - 1)[:, None]
    variables = {"a": triplets(short.T), "Y": Y}
    with pytest.raises(ValueError, match="features_in_rows="):
        load(variables)
    assert_views(load(variables, features_in_rows=True), short)


def test_triplets_may_end_with_an_empty_sample(load):
    short = B * (np.arange(N) < N - 1)[:, None]
    assert_views(load({"a": triplets(A), "b": triplets(short), "Y": Y}), A, short)


@pytest.mark.parametrize("mask", [PRESENT, PRESENT.T, 1 - PRESENT, list(PRESENT.T)])
@pytest.mark.parametrize("in_cell", [False, True])
def test_a_mask_turns_missing_samples_into_nan(load, mask, in_cell):
    first, second = A * PRESENT[:, :1], sp.csc_array(B * PRESENT[:, 1:])
    views = {"X": [first, second]} if in_cell else {"V1": first, "V2": second}
    data = load({**views, "M": mask, "Y": Y})
    assert_views(data, np.where(PRESENT[:, :1], A, np.nan), np.where(PRESENT[:, 1:], B, np.nan))


@pytest.mark.parametrize("asked", [[2, 1, 0], [1, 0], [2]])
@pytest.mark.parametrize("mask", ["M", None])
def test_a_mask_follows_its_views_into_another_order(load, asked, mask):
    present = np.column_stack([PRESENT, np.arange(N) != 5])
    blanked = [np.where(present[:, [at]], view, np.nan) for at, view in enumerate([A, B, -B])]
    variables = {"X": list(map(np.nan_to_num, blanked)), "M": present, "Y": Y}
    data = load(variables, views=[f"X{{{at + 1}}}" for at in asked], mask=mask)
    assert_views(data, *(blanked[at] for at in asked))


def test_a_sparse_view_may_mark_missing_samples_with_nan(load):
    second = np.where(PRESENT[:, 1:], B, np.nan)
    assert_views(load({"X1": A, "X2": sp.csc_array(second), "Y": Y}), A, second)


def test_a_mask_over_real_values_is_applied_only_when_named(load):
    variables = {"X": [A, B], "M": PRESENT}
    with pytest.raises(ValueError, match="mask='M'"):
        load(variables)
    assert np.isnan(load(variables, mask="M").views[0][2]).all()
    assert_views(load(variables, views="X"), A, B)


@pytest.mark.parametrize(
    ("variables", "reason", "options", "views"),
    [
        ({"X": [B.T, -B.T]}, "7 or 12|12 or 7", {"features_in_rows": True}, [B, -B]),
        ({"X": [SQUARE], "Y": Y}, "square", {"features_in_rows": False}, [SQUARE]),
        ({"raw": [A, B], "scaled": [A / 2, B], "Y": Y}, "raw or scaled", {"views": "raw"}, [A, B]),
        ({"X": [A, B[1:]], "Y": Y}, r"X\{2\} does not have", {"views": ["X{1}"]}, [A]),
        ({"X1": A, "X2": B[1:], "Y": Y}, "X2 does not have", {"views": "X1"}, [A]),
        ({"X": [A, B], "a": Y, "b": Y[::-1] // 2}, "a, b could", {"labels": "a"}, [A, B]),
        ({"X": [A, np.ones((N, 2, 2))], "Y": Y}, "not a matrix", {"views": "X{1}"}, [A]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(
    load, variables, reason, options, views
):
    with pytest.raises(ValueError, match=rf"set\.mat: .*({reason}).*{next(iter(options))}="):
        load(variables)
    assert_views(load(variables, **options), *views)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"Y": Y}, {}, "no matrix can be a view"),
        ({"X": A, "Y": Y}, {"views": "Z"}, "no array is called 'Z'. There are: X, Y"),
        ({"X": A, "Y": Y[1:]}, {"labels": "Y", "features_in_rows": False}, "to 12 samples"),
        ({"X": [A, B], "Y": Y}, {"mask": "Y"}, "not a 0/1 matrix"),
        ({"X": sp.csc_array((2**31 - 1, 3))}, {}, "over the limit of 256 MiB"),
        ({"X": np.array([[1, 1, 1], [1, 10**12, 1.0]])}, {}, "over the limit of 256 MiB"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(load, variables, options, message):
    with pytest.raises(ValueError, match=message):
        load(variables, **options)


def test_a_declared_size_is_refused_before_it_is_read(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "set.mat", "w") as file:
        file.create_dataset("X", shape=(10**6, 10**6), dtype=float, chunks=(10, 10))
    with pytest.raises(ValueError, match="1,000,000 x 1,000,000, is over the limit"):
        load_mat(tmp_path / "set.mat")


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.parametrize("n_bytes", [0, 100, 700])
def test_a_truncated_file_is_called_damaged(tmp_path, save, n_bytes):
    path = tmp_path / "set.mat"
    save(path, LAYOUTS["cell"])
    path.write_bytes(path.read_bytes()[:n_bytes])
    with pytest.raises(ValueError, match=r"set\.mat: .* is damaged"):
        load_mat(path)


@pytest.mark.parametrize(
    ("intact", "damaged", "message"),
    [
        ((9, B.nbytes), (99, B.nbytes), "malformed"),
        ((6, 8, 9), (6, 8, 0x809), "malformed"),
        ((5, 8, 1, 2), (5, 8, 1, 2**31 - 1), "over the limit"),
    ],
    ids=["unknown type", "no imaginary part", "huge cell"],
)
def test_damage_that_would_crash_scipy_is_reported(tmp_path, intact, damaged, message):
    path = tmp_path / "set.mat"
    save_v5(path, {"set": {"X": [A, B]}})
    words = (np.array(tag, dtype=np.uint32).tobytes() for tag in (intact, damaged))
    path.write_bytes(path.read_bytes().replace(*words))
    with pytest.raises(ValueError, match=message):
        load_mat(path)


@pytest.mark.parametrize("views", [[A, B], {"a": A, "b": B}], ids=["cell", "struct"])
@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_damaged_views_are_not_replaced_by_a_matrix_beside_them(tmp_path, save, views):
    save(path := tmp_path / "set.mat", {"X": views, "W": SQUARE + SQUARE.T, "Y": Y})
    if save is save_v5:
        tags = (np.array([kind, B.nbytes], np.uint32).tobytes() for kind in (9, 99))
        path.write_bytes(path.read_bytes().replace(*tags))
    else:
        with pytest.importorskip("h5py").File(path, "r+") as file:
            file["#refs#/0" if isinstance(views, list) else "X/a"].attrs["MATLAB_sparse"] = N
    with pytest.raises(ValueError, match=r"the file is damaged"):
        load_mat(path)


def test_a_missing_file_raises_the_usual_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        load_mat(tmp_path / "absent.mat")


def test_stray_bytes_after_the_last_variable_do_not_cost_the_rest(tmp_path):
    scipy.io.savemat(path := tmp_path / "set.mat", {"X": np.ones((6, 300)), "Y": np.arange(6) // 3})
    path.write_bytes(path.read_bytes() + b"some stray bytes")
    with pytest.warns(UserWarning, match="last 16 bytes are damaged"):
        assert load_mat(path).views[0].shape == (6, 300)
