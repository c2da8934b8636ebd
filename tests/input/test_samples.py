import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cdmafs import CDMAFS
from cdmafs._input.containers import split
from cdmafs._input.matrices import LabelledMatrix
from cdmafs._input.views import read_views
from tests.synthetic import assert_same_bits, assert_same_selection, class_graph, planted, topics
from tests.twins import dense

IDS = [f"s{number}" for number in range(120)]


@pytest.fixture
def frames():
    # Counts have ties among their distances, which the order of the rows could break.
    return [pd.DataFrame(view.toarray(), index=IDS) for view in topics(120)[0]]


def test_frames_in_any_row_order_give_the_same_result(frames):
    expected = CDMAFS.paper(10).fit(frames)
    shuffled = [frame.sample(frac=1, random_state=seed) for seed, frame in enumerate(frames)]
    found = CDMAFS.paper(10).fit(shuffled)
    assert_same_selection(found, expected)
    assert found.sample_ids_.tolist() == shuffled[0].index.tolist()
    order = pd.Index(found.sample_ids_).get_indexer(IDS)
    assert (found.graph_[order][:, order] != expected.graph_).nnz == 0


def test_a_given_graph_follows_the_first_views_rows_or_its_own_labels(frames):
    graph = pd.DataFrame(class_graph(np.arange(120) % 3), IDS, IDS)
    by_position = CDMAFS(10).fit([frames[0], frames[1][::-1]], graph=graph.to_numpy())
    assert (by_position.graph_.toarray() == graph.to_numpy()).all()
    assert_same_bits(by_position, CDMAFS(10).fit(frames, graph=graph.sort_index()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b: [a, b.rename({"s1": "s0"})], "View 1 repeats the sample ID 's0'"),
        (lambda a, b: [a, b.reset_index(drop=True)], "View 1 shares no sample ID with view 0"),
        (lambda a, b: [a, b[::-1], b.to_numpy()], "View 1 lists other sample IDs"),
    ],
)
def test_ids_that_cannot_be_matched_are_refused(frames, change, message):
    with pytest.raises(ValueError, match=message):
        CDMAFS(10).fit(change(*frames))


def test_a_labelled_graph_is_matched_to_one_frame_too(frames):
    graph = pd.DataFrame(class_graph(np.arange(120) % 3), IDS, IDS)
    fitted = CDMAFS(10).fit(frames[0], graph=graph.sort_index())
    assert (fitted.graph_.toarray() == graph.to_numpy()).all()


def test_an_absent_sample_is_the_same_as_a_row_of_nan(frames):
    absent = [frames[0], frames[1].iloc[30:]]
    assert_same_bits(CDMAFS(10).fit(absent), CDMAFS(10).fit([absent[0], absent[1].reindex(IDS)]))


@pytest.mark.parametrize("algorithm", ["exact", "approximate"])
def test_a_missing_sample_is_linked_through_the_views_that_have_it(algorithm):
    views, labels = planted()
    views[0][:40], views[1][80:] = np.nan, np.nan
    selector = CDMAFS(5, algorithm=algorithm).fit(views)
    assert selector.graph_.sum(axis=1).min() >= selector.n_fused_neighbors_
    assert (selector.graph_ * class_graph(labels)).sum() > 0.8 * selector.graph_.sum()
    assert [selected.max() for selected in selector.selected_] == [4, 4]


def as_file(ids):
    values = np.arange(1, 1 + len(ids))[:, None]
    return LabelledMatrix(sparse.csr_array(values), None, list(ids))


def as_frame(ids):
    return pd.DataFrame(np.arange(1, 1 + len(ids)), list(ids))


def read(*views):
    return read_views(split(list(views)))


@pytest.mark.parametrize("view", [as_file, as_frame])
def test_samples_are_matched_by_id_whatever_holds_them(view):
    study = read(view("abc"), view("dca"))
    assert study.sample_ids.tolist() == list("abcd")
    assert [one.rows.tolist() for one in study.views] == [[0, 1, 2], [0, 2, 3]]
    assert dense(study.views[1].values).ravel().tolist() == [3, 2, 1]


@pytest.mark.parametrize("view", [as_file, as_frame])
@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["aba", "abc"], r"View 0 repeats the sample ID 'a' \(2 times"),
        (["abc", "def"], "View 1 shares no sample ID"),
        (["abc", "abc", "def", "def"], "View 2 shares no sample ID"),
        ([None, "ab"], "View 1 has 2 rows, but view 0 has 3"),
        ([None, "abc", "cba"], "View 2 lists other sample IDs than view 1"),
    ],
)
def test_rows_that_may_not_correspond_are_refused(view, ids, message):
    with pytest.raises(ValueError, match=message):
        read(*(np.eye(3) if own is None else view(own) for own in ids))


def test_a_view_without_ids_is_matched_by_position():
    named, bare = read(as_file("cab"), np.array([[1], [2], [3]])).views
    assert (dense(named.values) == bare.values).all()


def test_ids_that_are_numbers_in_a_file_sort_as_numbers():
    assert dense(read(as_file(["10", "9", "11"])).views[0].values).ravel().tolist() == [2, 1, 3]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=3),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pd.Index([1.0, np.nan, 3.0]),
        pd.Index([1, "b", 2.5]),
    ],
)
def test_any_pandas_index_serves_as_ids(index):
    frame = pd.DataFrame(np.eye(3), index, index)
    fitted = CDMAFS.paper(1).fit([frame, frame[::-1]], graph=frame.iloc[::-1, ::-1])
    assert (fitted.graph_.toarray() == np.eye(3)).all()


def test_a_gap_is_reported_by_its_sample_id():
    with pytest.raises(ValueError, match="View 0 has NaN at row 'c', column 1"):
        read(LabelledMatrix(np.array([[1, np.nan], [2, 2], [3, 3]]), None, list("cba")))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("view", [as_file, as_frame])
def test_row_numbers_that_differ_between_views_get_a_warning(view):
    for first, second in ((range(5), range(4)), ("12345", "1234"), ("0123", "1234")):
        with pytest.warns(UserWarning, match=r"look like row numbers.* to \d in view 1"):
            read(view(first), view(second))
    read(view(range(5)), view(range(5)))
    read(view(range(5)), view([0, 1, 3, 4]))
