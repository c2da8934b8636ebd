import re

import numpy as np
import pandas as pd
import pytest

from cdmafs import CDMAFS, Assay, report
from cdmafs.evaluation import compare
from tests.trust.test_compare import counts_of, rows

TYPES = np.arange(200) % 4


def test_a_stand_in_marks_the_same_type_and_is_a_candidate(rng):
    X = counts_of(rng, TYPES)
    selector = CDMAFS.panel(4, candidates=np.arange(100) // 4 != 1).fit(X)
    table = selector.explain(X, labels=TYPES)
    assert table["stand_in"].notna().tolist() == table["selected"].tolist()
    for column in selector.selected_[0]:
        assert table["stand_in"][column] == f"x{(column + 8) % 16}"


def test_a_stand_in_keeps_the_load_within_its_limit(rng):
    X = counts_of(rng, TYPES)
    X[:, 4:8] *= 10
    selector = CDMAFS.panel(4, assay=Assay(max_load=0.12)).fit(X, graph=TYPES)
    table = selector.explain(X, labels=TYPES).set_index("feature")
    assert table.loc[table["stand_in"].dropna(), "load"].max() < 0.12 < table["load"].max()


def test_the_rivals_keep_the_limit_and_imaging_adds_noise(rng):
    X = counts_of(rng, TYPES)
    free, limited, imaged = (
        rows(compare(CDMAFS.panel(4, assay=assay), X, TYPES), 0)["accuracy"]
        for assay in (None, Assay(max_feature_load=0.05), Assay(technology="imaging"))
    )
    assert free["variance"] > 0.6 > limited["variance"]
    assert free["selected"] > imaged["selected"] + 0.1
    assert free["all"] == imaged["all"]


@pytest.mark.parametrize("limit", ["max_load", "max_feature_load"])
def test_included_features_just_within_a_limit_can_be_checked(rng, limit):
    X = counts_of(rng, TYPES)
    sums = pd.DataFrame(X).groupby(TYPES).sum().to_numpy()
    shares = sums[:, :4] / sums.sum(axis=1, keepdims=True)
    load = shares.sum(axis=1).max() if limit == "max_load" else shares.max()

    def check(most):
        selector = CDMAFS.panel(4, include=[0, 1, 2, 3], assay=Assay(**{limit: most}))
        return rows(compare(selector, X, TYPES, graph=TYPES), 0)

    assert check(load * 1.0001)["accuracy"]["selected"] > 0.6
    with pytest.raises(ValueError, match=limit):
        check(load * 0.99)


def test_a_helper_view_has_no_rows(rng):
    views = {"rna": counts_of(rng, TYPES), "protein": counts_of(rng, TYPES)}
    assert set(compare(CDMAFS.panel({"rna": 4, "protein": 0}), views)["view"]) == {"rna"}


@pytest.mark.parametrize("counts", [None, {"rna": 6, "protein": 0}])
def test_a_report_takes_every_setting_of_a_panel(rng, tmp_path, counts):
    views = {"rna": counts_of(rng, TYPES % 2), "protein": counts_of(rng, TYPES // 2)}
    labels = pd.DataFrame({"lineage": TYPES // 2, "type": np.array(list("abcd"))[TYPES]})
    assay = Assay(max_load=0.4, budget=6, technology="imaging")
    selector = CDMAFS.panel(counts, assay=assay, class_weight={"a": 2})
    report(selector, views, page := tmp_path / "page.html", labels, graph=labels)
    text = page.read_text("utf-8")
    assert ("judged together" in text) == (counts is None)
    assert "The red line is the limit, 40%" in text
    loads = re.findall(r">0, a</bdi><td[^>]*>50<td[^>]*>([\d.]+)%", text)
    assert len(loads) == 1 + (counts is None)
    assert all(0 < float(load) <= 40 for load in loads)
