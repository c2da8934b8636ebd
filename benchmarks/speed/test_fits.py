"""Whole fits: beside the NumPy baseline, across thread counts, and in memory."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
from scipy.linalg import blas
from threadpoolctl import ThreadpoolController, threadpool_limits

from benchmarks.speed import rivals
from benchmarks.support.datasets import load
from benchmarks.support.isolated import in_fresh_process, peak_gib, timed
from cdmafs import CDMAFS
from cdmafs._kernels import job
from tests import twins

FITS = {
    "paper(300)": CDMAFS.paper(300),
    'paper(300, solver="budget")': CDMAFS.paper(300, solver="budget"),
    "CDMAFS(300)": CDMAFS(300),
}
_baseline = {}


def views_of(name, quick):
    return [view[:60, :400] if quick else view for view in load(name)[0]]


@pytest.mark.parametrize("contender", ["NumPy", "NumPy, SciPy's BLAS on one thread"])
def test_numpy_fit(race, quick, contender):
    # In their wheels, NumPy and SciPy each have a pool of BLAS threads, and the two compete.
    controller = ThreadpoolController()
    paths = [info["filepath"] for info in controller.info() if "scipy.libs" in info["filepath"]]
    works = [f"Whole fit, BBC Sport, {name}" for name in FITS]
    call = partial(twins.fit_paper, views_of("bbcsport_counts", quick), 300)
    with controller.select(filepath=paths).limit(limits=None if contender == "NumPy" else 1):
        _baseline["selected"], _baseline["graph"] = race(works, contender, call)
    assert [len(selected) for selected in _baseline["selected"]] == [300, 300]


@pytest.mark.parametrize("name", FITS)
def test_fit(race, note, quick, name):
    views = views_of("bbcsport_counts", quick)
    fitted = race(f"Whole fit, BBC Sport, {name}", "cdmafs", partial(FITS[name].fit, views))
    assert [len(selected) for selected in fitted.selected_] == [300, 300]
    if fitted.objective == "unnormalized" and _baseline:
        shares = []
        for view, *selections in zip(views, fitted.selected_, _baseline["selected"], strict=True):
            alignment = twins.Alignment(twins.unit_rows(view), _baseline["graph"])
            masks = (np.isin(np.arange(view.shape[1]), selected) for selected in selections)
            ours, theirs = (alignment.value_and_grad(mask)[0] for mask in masks)
            shares.append(f"{ours / theirs:.2%}")
        note(f"Alignment of {name} over the baseline's, by view", ", ".join(shares))


def test_laplacian_score(race, quick):
    call = rivals.laplacian_score(views_of("bbcsport_counts", quick))
    assert len(race("Whole fit, BBC Sport, CDMAFS(300)", "scikit-feature", call)) == 2


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("make", [CDMAFS.paper, CDMAFS], ids=["paper(300)", "CDMAFS(300)"])
def test_two_threads(race, request, quick, make, n_threads):
    call = partial(make(300, n_threads=n_threads).fit, views_of("cnn", quick))
    work = f"Whole fit, CNN, {request.node.callspec.id.partition('-')[0]}"
    assert race(work, "cdmafs" if n_threads == 2 else "one thread", call).algorithm_ == "exact"


def test_two_threads_of_gemm(note, quick):
    a = np.ones((100, 100) if quick else (2000, 2000), order="F")
    seconds = {1: [], 2: []}
    for n_threads in [1, 2] * 8:
        with threadpool_limits(n_threads):
            product, taken = timed(blas.dgemm, 1.0, a, a)
        seconds[n_threads].append(taken)
    assert product[0, 0] == len(a)
    note("gemm itself, two threads over one", f"{min(seconds[1]) / min(seconds[2]):.2f}")


def profile_fit(make, quick):
    """Fit hdigit, and see how its time divides between serial code and each kind of task."""
    views, seconds, task_counts = views_of("hdigit", quick), Counter(), Counter()

    def observe(name, n_tasks, taken):
        seconds[name] += taken
        task_counts[name] += taken * n_tasks

    job.observers.append(observe)
    _, total = timed(make(0.2, algorithm="exact").fit, views)
    stages = {name: (taken / total, task_counts[name] / taken) for name, taken in seconds.items()}
    return total, peak_gib(), stages


@pytest.mark.parametrize("make", [CDMAFS.paper, CDMAFS], ids=["paper", "default"])
def test_ten_thousand_samples(note, request, quick, make):
    total, peak, stages = in_fresh_process(profile_fit, make, quick)
    fit = f"Exact {request.node.callspec.id} fit of hdigit"
    serial = 1 - sum(share for share, _ in stages.values())
    note(fit, f"{total:.0f} s, {peak:.2f} GiB resident at most, {serial:.1%} of the time serial")
    listed = [f"{name} {s:.0%}, {n:.0f} tasks" for name, (s, n) in stages.items() if s >= 0.005]
    note(f"{fit}, by kernel", "; ".join(listed))
    assert 0 < serial < 1
