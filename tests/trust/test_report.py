import html
import re
import shutil
import subprocess
from pathlib import Path

import anndata
import matplotlib
import numpy as np
import pandas as pd
import pytest

from cdmafs import CDMAFS, baselines, report
from cdmafs.datasets import make_cells
from tests import studies
from tests.studies import log_normalize, z_scores
from tests.trust.test_compare import study

HOSTILE = [
    "<script>document.title='run'</script>",
    "<img src=x onerror=\"document.title='run'\">",
    "</table><h1>{{ 7 * 7 }}",
    r"$\nonsense{$ &amp; 基因",
]


@pytest.fixture
def page(tmp_path):
    """Return a report's text, with a space between the cells of a table."""

    def write(selector, X, *arguments, **given):
        report(selector, X, tmp_path / "page.html", *arguments, **given)
        source = (tmp_path / "page.html").read_text("utf-8").replace("<td", " <td")
        return html.unescape(re.sub(r"<[^>]*>", "", source))

    return write


def test_a_good_selection_is_trusted_and_described(rng, page):
    views, labels = study(rng)
    text = page(CDMAFS(8), views, labels)
    assert "Verdict: trust this selection" in text
    assert re.search(r"f[048] \d a (0\.9\d|1\.00) 100% .* f[048]\n", text)  # a marker, its stand-in
    assert "measurements" in text
    assert "still confuses" not in text
    assert "cannot tell biology from a batch" in text


def test_noise_is_not_trusted(rng, page):
    assert "Verdict: do not trust" in page(CDMAFS(10), rng.normal(size=(120, 200)))


def test_rivals_that_do_as_well_are_named(rng, page):
    labels = np.arange(200) % 4
    assert "highest variance do as well" in page(
        CDMAFS(12), studies.normal(rng, labels, 80, 12, 4.0)
    )
    assert "Random features do" in page(CDMAFS(50), studies.normal(rng, labels, 60, 60, 6.0))


@pytest.mark.filterwarnings("ignore:The views")
def test_mispaired_views_are_named(rng, page):
    views = [X.to_numpy() for X in study(rng)[0].values()]
    text = page(CDMAFS(12), [views[0], rng.permutation(views[1])])
    assert "Verdict: use this selection with care" in text
    assert "paired rightly" in text


def test_groups_without_a_marker_are_confused(rng, page):
    views, labels = study(rng)
    fit = CDMAFS(2, include={"rna": ["f0", "f1"]}).fit(views)
    assert re.search(r"\nc \(50\) \d? \d? [345]\d [345]\d\n", page(fit, views, labels))


def test_labels_that_a_selection_misses_are_named(rng, page):
    labels = np.arange(600) % 10
    X = studies.normal(rng, labels, 40, 20, 6.0)
    text = page(CDMAFS(3, include=[0, 1, 2]), X, labels)
    missed = re.search("under half of the recall that all features give: (.*)", text)[1]
    assert re.findall(r"'(\d)' \(", missed) == list("3456789")
    assert "Verdict: trust" not in text


def test_too_few_samples_are_not_judged(rng, page):
    assert "Verdict: this selection cannot be judged" in page(CDMAFS(4), study(rng, 12)[0])


def test_a_baseline_is_reported_by_clusters(rng, page):
    text = page(baselines.LaplacianScore(12, scaling="standard"), study(rng)[0])
    assert re.search(r"\n f\d+ \d+ cluster 1 ", text)


def test_a_fitted_selector_brings_its_batches_and_asks_for_its_graph(rng, page):
    views, labels = study(rng)
    assert "between 2 batches" in page(CDMAFS(4).fit(views, batches=np.arange(200) < 100), views)
    with pytest.raises(ValueError, match="Pass them again"):
        page(CDMAFS(4).fit(views, graph=labels), views)


def test_a_fitted_selector_finds_its_views_in_any_order(rng, page):
    views, _ = study(rng, 100)
    fit = CDMAFS([4, 8]).fit(views)
    assert page(fit, dict(reversed(views.items()))) == page(fit, views)


def test_a_selection_from_other_data_is_not_trusted(rng, page):
    X = study(rng)[0]["rna"].to_numpy()
    assert "not the features that" in page(CDMAFS(12).fit(rng.normal(size=X.shape)), X)


def test_constant_and_included_features_do_not_pass_for_stability(rng, page):
    views = [
        study(rng)[0]["rna"].to_numpy(),
        np.pad(rng.normal(size=(200, 20)), [(0, 0), (0, 200)]),
    ]
    assert "chance gives 33%" in page(CDMAFS([12, 10], include=[[], range(5)]), views)


def test_a_fit_that_half_of_the_samples_cannot_repeat_is_not_judged(rng, page):
    text = page(CDMAFS(4), study(rng, 24)[0], covariates=rng.normal(size=(24, 11)))
    assert "cannot be made again from 12" in text


def test_a_failed_write_leaves_the_earlier_page(rng, tmp_path, monkeypatch):
    def fail(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    earlier = "<!DOCTYPE html><title>Feature selection report</title>"
    (target := tmp_path / "page.html").write_text(earlier)
    monkeypatch.setattr(Path, "write_bytes", fail)
    with pytest.raises(OSError, match="No space"):
        report(CDMAFS(4), study(rng, 12)[0], target)
    assert [path.read_text() for path in tmp_path.iterdir()] == [earlier]


def test_a_browser_shows_hostile_names_as_text(rng, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("Chromium is not installed")
    views, labels = study(rng, 100)
    X = views["rna"].rename(columns=dict(zip(views["rna"], HOSTILE, strict=False)))
    labels = labels.map(dict(zip("abcd", HOSTILE, strict=True)))
    path, panels = tmp_path / "page.html", {HOSTILE[1]: HOSTILE}
    report(CDMAFS(12, include=HOSTILE), {HOSTILE[0]: X}, path, labels, panels)
    # Without a resolver, the browser can reach nothing but the file.
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    shown = subprocess.check_output([browser, *flags, path.as_uri()], encoding="utf-8", timeout=120)
    assert "<title>Feature selection report</title>" in shown
    assert (shown.count("<script"), shown.count("<h1"), shown.count("<img")) == (0, 1, 0)
    assert all(f"<bdi>{html.escape(name, quote=False)}</bdi>" in shown for name in HOSTILE)
    assert not re.search(r'(src|href)="(?!data:)', shown)


def test_a_selection_from_counts_is_not_silently_judged_on_their_z_scores(tmp_path):
    counts = make_cells(300, 200).views["rna"].toarray()
    selector, page = CDMAFS.panel(10).fit(counts), tmp_path / "report.html"
    for values, is_doubted in (log_normalize(counts), False), (z_scores(np.log1p(counts)), True):
        report(selector, values, page)
        assert ("It was selected from counts, but" in page.read_text("utf-8")) == is_doubted


def test_a_view_that_is_kept_whole_is_not_compared(rng, page):
    views, _ = study(rng)
    assert page(CDMAFS([4, 1.0]), views).count("ChoiceFeatures") == 2  # with "together"
    assert "nothing to compare" in page(CDMAFS(1.0), views)


def test_the_verdict_counts_only_free_features_and_names_the_worst_confusion(rng, page):
    X, kinds = rng.normal(size=(200, 40)), np.arange(200) % 4
    X[:, :4] += 5 * (kinds[:, None] // 2 == np.arange(4) % 2)
    text = page(CDMAFS(8, include=[36, 37, 38, 39]), X, labels=np.array(list("abcd"))[kinds])
    assert "agree on 100% of the features beside the included ones, where chance gives 11%" in text
    assert re.search(
        "At worst, .* of the neighbours of '(a' are 'b|b' are 'a|c' are 'd|d' are 'c)", text
    )


def test_with_labels_accuracy_leads_the_verdict(rng, page):
    labels, others, X = np.arange(200) % 2, np.arange(200) // 25, rng.normal(size=(200, 80))
    X[:, :8] += 2.5 * labels[:, None] * (-1) ** np.arange(8)
    X[:, 40:] += 8 * (others[:, None] == np.arange(40) % 8)
    text = page(CDMAFS(8), X, labels, graph=labels)
    assert re.search(r"Trust this selection.\s+It tells .* accuracy of (9\d|100)%", text)
    assert "variance do" not in text


@pytest.mark.parametrize("has_labels", [False, True])
def test_a_selection_that_matches_all_features_is_not_distrusted(rng, page, has_labels):
    labels = np.arange(150) % 3
    X = rng.normal(2.0 * (labels[:, None] == np.arange(200) % 3))
    assert "Verdict: use this selection with care" in page(
        CDMAFS(30), X, labels if has_labels else None
    )


def test_exclusions_and_a_confusion_of_few_samples_are_pointed_out(rng, page):
    views, labels = study(rng)
    labels.iloc[:24:4] = "few"
    text = page(CDMAFS(8, exclude=range(70, 80)), views["rna"], labels)
    assert "10 excluded features" in text
    assert "of 'few' are 'a'. That rests on only 6 sample(s)" in text


def test_the_page_shows_gene_symbols_whatever_the_style(rng, page):
    var = pd.DataFrame({"feature_name": [f"GENE{j}" for j in range(80)]}).add_prefix("ID", axis=0)
    data = anndata.AnnData(study(rng, 100)[0]["rna"].to_numpy(), var=var)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40}):
        styled = page(CDMAFS(4), data)
    assert styled == page(CDMAFS(4), data)
    assert len(re.findall(r"\n ?GENE\d+ ", styled)) == 8  # in the table and in the dot plot
