import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdmafs import CDMAFS, Alignment
from tests.synthetic import class_graph, planted, rings


@pytest.mark.parametrize(
    "selector",
    [
        CDMAFS(),
        CDMAFS.panel(),
        CDMAFS.paper(),
        CDMAFS(objective="unnormalized"),
        CDMAFS(scaling="unit", n_fused_neighbors=20),
    ],
)
def test_gains_sum_to_the_alignment_and_are_zero_elsewhere(selector):
    views, _ = planted()
    fit = selector.set_params(n_features_to_select=19, exclude={0: [7]}).fit(views)
    for gains, kept, alignment in zip(fit.gains_, fit.selected_, fit.alignment_, strict=True):
        assert gains.sum() == pytest.approx(alignment, rel=1e-4)
        assert not np.delete(gains, kept).any()
        assert gains.argmax() < 5


def test_a_gain_is_the_rise_of_the_alignment():
    [X], labels = planted(90, [20])
    fit = CDMAFS.paper(6, scaling=None, sigma2=20.0).fit(X, graph=class_graph(labels))
    alignment = Alignment(X, class_graph(labels), 20.0)
    values = [alignment.value_and_grad(fit.ranking_[0] <= size)[0] for size in range(7)]
    assert_allclose(fit.gains_[0][np.argsort(fit.ranking_[0])[:6]], np.diff(values), atol=1e-9)


def test_features_that_help_only_non_linearly_have_gains():
    X, labels = rings()
    assert (CDMAFS(2).fit(X, graph=labels).gains_[0][-2:] > 0.01).all()
