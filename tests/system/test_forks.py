import importlib
import inspect
import multiprocessing
import os
import subprocess
import sys

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.io import savemat

import cdmafs
from cdmafs import CDMAFS, baselines, datasets, evaluation, io, plot, scverse
from cdmafs._cli import main
from tests.lazy_views import lazily, long_views
from tests.synthetic import assert_same_bits, class_graph, planted
from tests.test_compatibility import MODULES

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]
VIEWS, LABELS = planted(600)
X = VIEWS[0]


def fitted():
    return CDMAFS("auto", n_threads=2).fit(VIEWS)


def every_method():
    selector = fitted()
    selector.inverse_transform(selector.transform(VIEWS))
    selector.fit_budgets(VIEWS, [2, 3])[0].feature_table()
    selector.explain(VIEWS), selector.get_feature_names_out(), selector.get_support()


def mat_file():
    savemat("set.mat", {"first": X, "second": VIEWS[1], "Y": LABELS})
    return "set.mat"


CALLS = {
    "CDMAFS": every_method,
    "CDMAFS, by the paper": lambda: CDMAFS.paper(3).fit(VIEWS),
    "CDMAFS, with an index": lambda: CDMAFS.paper(3, algorithm="approximate").fit(VIEWS),
    "CDMAFS, lazily": lambda: CDMAFS(3).fit(lazily(long_views()[1])),
    "CDMAFS, on polars": lambda: CDMAFS(3).fit_transform(pl.DataFrame(X)),
    "Alignment": lambda: cdmafs.Alignment(lazily(X), class_graph(LABELS)).value_and_grad(X[0] ** 0),
    "cross_diffuse": lambda: cdmafs.cross_diffuse(list(map(cdmafs.transition_matrix, VIEWS))),
    "join_views": lambda: cdmafs.join_views(list(map(pd.DataFrame, VIEWS))),
    "rbf_kernel": lambda: cdmafs.rbf_kernel(X, np.ones(30)),
    "report": lambda: cdmafs.report(CDMAFS(3), VIEWS, "report.html"),
    "compare": lambda: evaluation.compare(CDMAFS(3), VIEWS),
    "runtime_info": cdmafs.runtime_info,
    "transition_matrix": lambda: cdmafs.transition_matrix(X),
    "LaplacianScore": lambda: baselines.LaplacianScore(3).fit(VIEWS),
    **{
        name: lambda name=name: getattr(baselines, name)(3, n_iter=1).fit(VIEWS)
        for name in ("MVFS", "MVUFS", "RSFS", "UDFS")
    },
    "clustering_accuracy": lambda: evaluation.clustering_accuracy(LABELS, LABELS),
    "clustering_nmi": lambda: evaluation.clustering_nmi(LABELS, LABELS),
    "clustering_scores": lambda: evaluation.clustering_scores(VIEWS, LABELS, n_runs=1),
    "coregularized_embeddings": lambda: evaluation.coregularized_embeddings(VIEWS, 3),
    "kmeans_scores": lambda: evaluation.kmeans_scores(X, LABELS, n_runs=1),
    "load_mat": lambda: io.load_mat(mat_file()),
    "alignment_curve": lambda: plot.alignment_curve(fitted()),
    "convergence": lambda: plot.convergence(fitted()),
    "confusion": lambda: plot.confusion(fitted(), VIEWS),
    "dot_plot": lambda: plot.dot_plot(fitted(), VIEWS),
    "graphs": lambda: plot.graphs(fitted()),
    "heat_map": lambda: plot.heat_map(fitted(), VIEWS),
    "strengths": lambda: plot.strengths(fitted().explain(VIEWS)),
    "top_features": lambda: plot.top_features(fitted()),
    "select_features": lambda: scverse.select_features(anndata.AnnData(X), 3),
    "make_cells": datasets.make_cells,
    "the command": lambda: main(["select", mat_file(), "-d", "3"]),
}


def test_every_public_call_is_tried():
    modules = [importlib.import_module(f"cdmafs{name}") for name in MODULES]
    public = {name for m in modules for name in m.__all__ if inspect.isroutine(getattr(m, name))}
    public -= {"fetch_bone_marrow", "fetch_tumours"}  # which start no threads
    assert public | {"Alignment", *baselines.__all__} <= CALLS.keys()


@pytest.mark.parametrize("name", CALLS)
def test_a_call_ends_in_a_forked_child_after_its_parent_has_made_it(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CALLS[name]()
    child = multiprocessing.get_context("fork").Process(target=CALLS[name])
    child.start()
    child.join(60)
    status = child.exitcode
    child.kill()
    assert status == 0


def test_a_forked_child_gets_the_same_bits():
    expected = fitted()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_same_bits(pool.apply_async(fitted).get(timeout=60), expected)


def test_a_child_that_is_the_first_to_import_us_knows_that_it_was_forked():
    code = """if True:
        import os, signal
        import numpy as np
        from sklearn.cluster import KMeans
        X = np.random.default_rng(0).random((900, 9))
        KMeans(2).fit(X)
        if os.fork() == 0:
            signal.alarm(60)
            import cdmafs.evaluation
            cdmafs.evaluation.kmeans_scores(cdmafs.CDMAFS(2).fit_transform(X), X[:, 0] > 0.5)
            print(cdmafs.runtime_info()["n_threads"], flush=True)
            os._exit(0)
        os.wait()"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"


@pytest.mark.parametrize(("on_import", "n_threads"), [("pass", 2), ("fit()", 1)])
def test_a_fork_servers_child_has_threads_unless_the_server_ran_some(
    tmp_path, on_import, n_threads
):
    (tmp_path / "preloaded.py").write_text(f"""if True:
        import numpy as np
        from cdmafs import CDMAFS, runtime_info
        def fit():
            CDMAFS(2).fit(np.random.default_rng(0).random((900, 90)))
            return runtime_info()["n_threads"]
        {on_import}""")
    code = """if True:
        import multiprocessing
        multiprocessing.set_forkserver_preload(["preloaded"])
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            print(pool.apply_async(eval, ["__import__('preloaded').fit()"]).get(60))"""
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    settings = os.environ | {"OMP_NUM_THREADS": "2", "PYTHONPATH": paths}
    assert int(subprocess.check_output([sys.executable, "-c", code], env=settings)) == n_threads
