import numpy as np
import pandas as pd
import pytest

from cdmafs import CDMAFS
from tests.synthetic import assert_same_bits, assert_same_selection, class_graph, planted, topics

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
        (lambda a, b: [a, b[::-1], b.to_numpy()], "View 1 has another index"),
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
    assert selector.graph_.sum(axis=1).min() >= 12
    assert (selector.graph_ * class_graph(labels)).sum() > 0.8 * selector.graph_.sum()
    assert [selected.max() for selected in selector.selected_] == [4, 4]
