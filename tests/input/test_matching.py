import pickle
import re

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cdmafs import CDMAFS, plot
from cdmafs.scverse import select_features
from tests.synthetic import class_graph, planted

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
MARKERS = [f"g{j}" for j in range(5)]


@pytest.fixture
def frames():
    views = (pd.DataFrame(X).rename(index=str) for X in planted()[0])
    return {name: X.add_prefix(name[0]) for name, X in zip(["gene", "protein"], views, strict=True)}


def query(frame):
    return frame.iloc[:9, 19::-1].assign(new=np.nan)


def test_named_views_are_matched_by_name(frames):
    fit, expected = CDMAFS(5).fit(frames), frames["gene"][MARKERS][:9]
    assert fit.transform({"gene": query(frames["gene"])})["gene"].equals(expected)
    data = mudata.MuData({"gene": anndata.AnnData(query(frames["gene"]))})
    assert fit.transform(data)["gene"].to_df().equals(expected)
    assert CDMAFS(5).fit(frames["gene"]).transform(data["gene"]).to_df().equals(expected)


def test_what_cannot_be_matched_is_named(frames):
    fit, genes = CDMAFS(5).fit(frames), frames["gene"]
    with pytest.raises(ValueError, match="lacks 2 of the 5 features that are needed: 'g1', 'g3'"):
        fit.transform({"gene": genes.drop(columns=["g1", "g3"])})
    with pytest.raises(ValueError, match="several features are called 'g2'"):
        fit.transform({"gene": genes.rename(columns={"g9": "g2"})})
    with pytest.raises(ValueError, match="feature names should match"):
        CDMAFS(5).fit(genes).transform(genes.iloc[:, ::-1])


def test_exclude_takes_patterns_and_a_stock_list(frames):
    stock = ["g0", "MT-CO1", re.compile(r"^[gp][12]$")]
    with pytest.raises(ValueError, match="strict_exclude=False"):
        CDMAFS(2, exclude={"gene": stock}).fit(frames)
    fit = pickle.loads(pickle.dumps(CDMAFS(2, exclude=stock, strict_exclude=False).fit(frames)))
    assert [np.flatnonzero(scores == -2).tolist() for scores in fit.scores_] == [[0, 1, 2], [1, 2]]


def test_select_features_takes_a_key_of_obsp_and_returns_the_selector(frames):
    graph = sparse.csr_array(class_graph(planted()[1]))
    lone = anndata.AnnData(frames["gene"], obsp={"links": graph})
    fit = select_features(lone, 5, graph="links", return_selector=True)
    assert fit.transitions_ is None
    assert list(fit.transform(lone[:, ::-1]).var_names) == MARKERS
    data = mudata.MuData({"protein": anndata.AnnData(frames["protein"][::-1]), "gene": lone})
    assert select_features(data, 5, graph="links") is None
    assert list(data["protein"].var.query("cdmafs").index) == [f"p{j}" for j in range(5)]


def test_gains_are_tabulated_and_drawn(frames):
    fit = CDMAFS(5).fit(frames)
    gains = fit.feature_table().query("view == 'gene'")["gain"].to_numpy()
    assert gains.sum() == pytest.approx(fit.alignment_[0])
    assert plot.top_features(fit).collections[0].get_offsets()[:, 0].tolist() == gains[:20].tolist()


def test_a_heat_map_names_every_feature_and_label(rng):
    X, labels = pd.DataFrame(planted(widths=[90])[0][0]), pd.Series(list("ab" * 60))
    ax = plot.heat_map(CDMAFS(80).fit(X), X, labels=labels)
    assert len(ax.get_yticklabels()) == 80
    assert [text.get_text() for text in ax.get_xticklabels()] == ["a", "b"]
